//! The one error type.

use std::fmt;

/// What a message calls a resource that has no label.
pub(crate) const NO_LABEL: &str = "(no label)";

/// The result of every call that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What sort of failure an [`Error`] is. The first four are WebGPU's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The call broke one of WebGPU's validation rules: `GPUValidationError`.
    Validation,
    /// The call makes no sense for this data or map state: `OperationError`.
    Operation,
    /// A size is out of range: `RangeError`.
    Range,
    /// A map request was cancelled by `unmap`, `destroy` or a drop: `AbortError`. Or a closure
    /// gave up, with [`Error::aborted`]. Or a load's source panicked, or its device was being closed.
    Aborted,
    /// Host or device memory ran out. The device still works.
    OutOfMemory,
    /// The device is lost. Every later call fails the same way.
    DeviceLost,
    /// A wait ran out of time, or a call that must not wait would have had to.
    Timeout,
    /// The driver or device lacks something that the call needs.
    Unsupported,
    /// A load's file or reader failed, or ended early.
    Io,
}

impl fmt::Display for ErrorKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Validation => "validation",
            Self::Operation => "operation",
            Self::Range => "range",
            Self::Aborted => "aborted",
            Self::OutOfMemory => "out of memory",
            Self::DeviceLost => "device lost",
            Self::Timeout => "timeout",
            Self::Unsupported => "unsupported",
            Self::Io => "input",
        })
    }
}

/// A failed call. Its message names the call, the label, the rule and the numbers.
///
/// A call that fails changes nothing, except that a submit consumes its command buffers, a read may
/// have filled some of its slice, and a write may have got as far as [`Error::bytes_written`].
#[derive(Clone, PartialEq, Eq)]
pub struct Error(Box<Details>);

// Boxed so that `Result<()>` fits in a register on the per-write path.
#[derive(Clone, PartialEq, Eq)]
struct Details {
    kind: ErrorKind,
    message: String,
    bytes_written: u64,
    /// A load's bytes take no effect, so its message speaks of them in its own way.
    is_of_load: bool,
}

impl Error {
    /// An [aborted](ErrorKind::Aborted) error, for the closure of a
    /// [`write_buffer_with`](crate::Queue::write_buffer_with) that has to give up:
    /// `file.read_exact(&mut block).map_err(Error::aborted)?`.
    pub fn aborted(reason: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Aborted, format_args!("{reason}"))
    }

    /// What sort of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// How many bytes at the start of a write took effect before it failed.
    ///
    /// This is zero but in two cases. A write that is large enough to go in pieces, or a
    /// list of writes, can stop part way, if the driver keeps failing, the GPU stalls, or another thread maps or destroys the
    /// buffer; for a texture it counts tight rows. And if the closure of a `write_buffer_with`
    /// fails after it has written anything, its whole range is replaced.
    ///
    /// For a [`Load`](crate::Load), nothing takes effect, and this is how much its source had given.
    pub fn bytes_written(&self) -> u64 {
        self.0.bytes_written
    }

    #[cold]
    pub(crate) fn new(kind: ErrorKind, message: fmt::Arguments<'_>) -> Self {
        Self(Box::new(Details {
            kind,
            message: message.to_string(),
            bytes_written: 0,
            is_of_load: false,
        }))
    }

    /// Puts the public call in front of the rule that it broke.
    #[cold]
    pub(crate) fn during(mut self, call: impl fmt::Display) -> Self {
        let (call, mut rule) = (call.to_string(), std::mem::take(&mut self.0.message));
        // To say it again would tell the reader nothing.
        if call.contains(NO_LABEL) {
            for kind in ["buffer", "texture"] {
                rule = rule.replace(&format!("{kind} {NO_LABEL}"), &format!("the {kind}"));
            }
        }
        let call = call.replace(&format!(" from {NO_LABEL} to {NO_LABEL}"), "");
        self.0.message = format!("{call}: {rule}");
        self
    }

    #[cold]
    pub(crate) fn after_writing(mut self, bytes: u64) -> Self {
        self.0.bytes_written = bytes;
        self
    }

    #[cold]
    pub(crate) fn after_loading(mut self, bytes: u64, of: u64) -> Self {
        self.0.message += &format!(" (the source had given {bytes} of {of} bytes)");
        (self.0.bytes_written, self.0.is_of_load) = (bytes, true);
        self
    }

    /// For a write that came after others of the same call.
    pub(crate) fn after_more_writing(mut self, bytes: u64) -> Self {
        self.0.bytes_written += bytes;
        self
    }

    /// For a write whose buffer the caller never gets.
    pub(crate) fn without_progress(mut self) -> Self {
        self.0.bytes_written = 0;
        self
    }

    pub(crate) fn is_out_of_memory(&self) -> bool {
        self.kind() == ErrorKind::OutOfMemory
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)?;
        match self.0.bytes_written {
            bytes if bytes == 0 || self.0.is_of_load => Ok(()),
            bytes => write!(f, " (the first {bytes} bytes were written)"),
        }
    }
}

// One readable line, since this is what `unwrap` and `main` print.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self} ({} error)", self.0.kind)
    }
}

impl std::error::Error for Error {}

/// `error!(Kind, "format", ..)` makes an [`Error`].
macro_rules! error {
    ($kind:ident, $($message:tt)+) => {
        $crate::error::Error::new($crate::error::ErrorKind::$kind, format_args!($($message)+))
    };
}

/// `ensure!(rule, Kind, "format", ..)` returns an [`Error`] unless the rule holds.
macro_rules! ensure {
    ($rule:expr, $($error:tt)+) => {
        if !$rule {
            return Err($crate::error::error!($($error)+));
        }
    };
}

/// `in_call!(("format", ..), { body })` runs the body, and names the call in any error from it.
macro_rules! in_call {
    (($($call:tt)+), $body:expr) => {
        $crate::error::attempt(|| $body).map_err(|error| error.during(format_args!($($call)+)))
    };
}

/// Gives `?` a scope smaller than a function.
#[inline(always)]
pub(crate) fn attempt<T>(body: impl FnOnce() -> Result<T>) -> Result<T> {
    body()
}

pub(crate) use {ensure, error, in_call};
