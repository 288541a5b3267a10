//! Generates and compares test data. Both work on whole slices, so that a debug build is fast too.

use anyhow::{Result, bail, ensure};
use fastrand::Rng;

/// A pool of random bytes that is generated once. `take` returns a slice from a random offset,
/// which serves as well as new data.
pub struct RandomBytes(Vec<u8>);

impl RandomBytes {
    const STARTS: usize = 1 << 16;

    pub fn new(rng: &mut Rng, longest: usize) -> Self {
        let mut bytes = vec![0; longest + Self::STARTS];
        rng.fill(&mut bytes);
        Self(bytes)
    }

    pub fn take(&self, rng: &mut Rng, len: usize) -> &[u8] {
        &self.0[rng.usize(..Self::STARTS)..][..len]
    }
}

pub fn compare(seen: &[u8], expected: &[u8]) -> Result<()> {
    let len = expected.len();
    ensure!(seen.len() == len, "got {} bytes, not {len}", seen.len());
    if seen == expected {
        return Ok(());
    }
    let mut wrong = (0..len).filter(|&index| seen[index] != expected[index]);
    let first = wrong.next().unwrap_or_default();
    bail!(
        "{} of {len} bytes are wrong; byte {first} is {:#04x}, not {:#04x}",
        wrong.count() + 1,
        seen[first],
        expected[first]
    )
}
