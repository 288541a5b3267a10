//! Submission numbers.

/// A submission's number, and the value that it signals on the timeline semaphore.
///
/// The first is 1, so serial 0 stands for "never used" and is always complete.
pub(crate) type Serial = u64;
