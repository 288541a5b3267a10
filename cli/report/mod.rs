//! The three forms of a replay's output.

mod explanation;
mod json;
mod plain;

use std::fmt;
use std::io;

pub use explanation::Explanation;
pub use json::Json;
pub use plain::Plain;

use crate::case::Case;
use crate::replay::{Run, Tally};

pub trait Report {
    /// Called as each case ends, with one run for each GPU.
    fn case(&mut self, case: &Case, runs: &[Run<'_>]) -> io::Result<()>;

    fn finish(&mut self, tally: Tally) -> io::Result<()>;
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} passed, {} failed", self.passed, self.failed)
    }
}
