//! The crate's only error type, and the macros that build its messages.
//!
//! The code that finds a failure states the rule and the numbers, with `error!` or `ensure!`. The
//! public call then puts its own name and the resource's label in front, with `in_call!`.

use std::fmt;

/// The text that stands for a resource's label in a message, if the resource has none.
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
    /// A map request was cancelled by `unmap`, `destroy` or a drop: `AbortError`. This is also the
    /// kind when a closure gives up with [`Error::aborted`], when a load's source panics, and when
    /// a load is stopped because its device is being closed.
    Aborted,
    /// Host or device memory ran out. The device still works.
    OutOfMemory,
    /// The device is lost or closed. Every later call fails the same way.
    DeviceLost,
    /// A wait ran out of time, or a call that must not wait could not go on without waiting.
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
/// A call that fails changes nothing, with three exceptions: a submit consumes its command buffers,
/// a read may have filled some of its slice, and a write may have got as far as
/// [`Error::bytes_written`].
#[derive(Clone, PartialEq, Eq)]
pub struct Error(Box<Details>);

// The details are boxed so that `Result<()>` fits in a register on the path of every write.
#[derive(Clone, PartialEq, Eq)]
struct Details {
    kind: ErrorKind,
    message: String,
    bytes_written: u64,
    /// Whether a load failed. None of a failed load's bytes take effect, so `Display` must not say
    /// that they were written.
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

    /// How many bytes at the start of a write took effect before the write failed.
    ///
    /// For a write, this is zero except in two cases:
    ///
    /// - A list of writes, or a write that is large enough to go in pieces, can stop part way if
    ///   the driver keeps failing, the GPU stalls, or another thread maps or destroys the buffer.
    ///   For a texture, the bytes are counted as if the rows had no padding.
    /// - If the closure of a `write_buffer_with` fails after it has written anything, the write's
    ///   whole range is replaced.
    ///
    /// For a [`Load`](crate::Load), nothing takes effect, and this is how many bytes the load's
    /// source had given.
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

    /// Puts `call` in front of the message, as "call: message". `call` is usually the public call
    /// that failed, but can be any context.
    #[cold]
    pub(crate) fn during(mut self, call: impl fmt::Display) -> Self {
        let (call, mut rule) = (call.to_string(), std::mem::take(&mut self.0.message));
        // If the call already says that the resource has no label, the rule need not repeat that.
        if call.contains(NO_LABEL) {
            for kind in ["buffer", "texture"] {
                rule = rule.replace(&format!("{kind} {NO_LABEL}"), &format!("the {kind}"));
            }
        }
        let call = call.replace(&format!(" from {NO_LABEL} to {NO_LABEL}"), "");
        self.0.message = format!("{call}: {rule}");
        self
    }

    /// Notes that the first `bytes` bytes of the failed write took effect.
    #[cold]
    pub(crate) fn after_writing(mut self, bytes: u64) -> Self {
        self.0.bytes_written = bytes;
        self
    }

    /// Notes that a load failed after its source had given `bytes` of the `of` bytes expected.
    #[cold]
    pub(crate) fn after_loading(mut self, bytes: u64, of: u64) -> Self {
        self.0.message += &format!(" (the source had given {bytes} of {of} bytes)");
        (self.0.bytes_written, self.0.is_of_load) = (bytes, true);
        self
    }

    /// Adds the bytes of the earlier writes in the same call, when one write in a list fails.
    pub(crate) fn after_more_writing(mut self, bytes: u64) -> Self {
        self.0.bytes_written += bytes;
        self
    }

    /// Resets the count of bytes written, for a failed write to a new buffer that the caller never
    /// receives.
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

// `Debug` gives one readable line, since that is what `unwrap` and `main` print.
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

/// `ensure!(rule, Kind, "format", ..)` returns an [`Error`] from the enclosing function unless the
/// rule holds.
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

/// Runs `body` at once. A `?` in the closure leaves only the closure, so the caller can handle the
/// errors of several steps in one place.
#[inline(always)]
pub(crate) fn attempt<T>(body: impl FnOnce() -> Result<T>) -> Result<T> {
    body()
}

pub(crate) use {ensure, error, in_call};
