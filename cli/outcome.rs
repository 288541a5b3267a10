//! What a step gave, and what it should have given.

use std::fmt::{self, Display, Formatter};

use vkstage::{ErrorKind, MapState};

/// More bytes than this are shown as a checksum.
const MAX_BYTES_SHOWN: usize = 32;

pub const STATES: [(&str, MapState); 3] = [
    ("unmapped", MapState::Unmapped),
    ("pending", MapState::Pending),
    ("mapped", MapState::Mapped),
];

/// The `expect` of a step.
#[derive(Clone, PartialEq)]
pub enum Expectation {
    Success,
    Bytes(Vec<u8>),
    Crc32(u32),
    State(MapState),
    Error(ErrorKind),
}

/// What a call gives when it succeeds.
pub enum CallOutput {
    Nothing,
    Bytes(Vec<u8>),
    State(MapState),
}

/// An error from the library, or one that WebGPU has and the library's types rule out.
pub struct CallError {
    pub kind: ErrorKind,
    pub message: String,
}

impl From<vkstage::Error> for CallError {
    fn from(error: vkstage::Error) -> Self {
        Self { kind: error.kind(), message: error.to_string() }
    }
}

/// A step's result, with whether it met its `expect`. Long data is reduced to a checksum, so that
/// outcomes are small enough to keep.
#[derive(PartialEq)]
pub struct Outcome {
    /// The result, in the form of an `expect` that would match it.
    pub got: Expectation,
    /// An error's message.
    pub message: Option<String>,
    pub passed: bool,
}

impl Outcome {
    pub fn judge(result: Result<CallOutput, CallError>, expect: Option<&Expectation>) -> Self {
        let (got, message) = match result {
            Ok(CallOutput::Nothing) => (Expectation::Success, None),
            Ok(CallOutput::State(state)) => (Expectation::State(state), None),
            // The bytes are kept whole or as a checksum, to match the form of the expectation.
            Ok(CallOutput::Bytes(bytes)) => {
                let whole = match expect {
                    Some(Expectation::Crc32(_)) => false,
                    Some(Expectation::Bytes(wanted)) if wanted.len() == bytes.len() => true,
                    _ => bytes.len() <= MAX_BYTES_SHOWN,
                };
                match whole {
                    true => (Expectation::Bytes(bytes), None),
                    false => (Expectation::Crc32(crc32fast::hash(&bytes)), None),
                }
            }
            Err(CallError { kind, message }) => (Expectation::Error(kind), Some(message)),
        };
        let passed = match expect {
            None => true,
            Some(Expectation::Success) => message.is_none(),
            Some(wanted) => *wanted == got,
        };
        Self { got, message, passed }
    }
}

impl Display for Outcome {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.got.fmt(f)?;
        self.message.iter().try_for_each(|message| write!(f, " ({message})"))
    }
}

impl Display for Expectation {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Success => f.write_str("success"),
            Self::Bytes(bytes) if bytes.is_empty() => f.write_str("no bytes"),
            Self::Bytes(bytes) => {
                f.write_str("bytes")?;
                bytes.chunks(4).try_for_each(|word| write!(f, " {}", hex(word)))
            }
            Self::Crc32(sum) => write!(f, "crc32 {sum}"),
            Self::State(state) => write!(f, "state {}", state_name(*state)),
            Self::Error(kind) => write!(f, "{kind} error"),
        }
    }
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn state_name(state: MapState) -> &'static str {
    STATES.iter().find(|(_, known)| *known == state).map_or("unknown", |(name, _)| name)
}
