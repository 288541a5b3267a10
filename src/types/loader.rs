//! The settings of a loader.

use std::time::Duration;

use crate::error::{Result, ensure};

/// The argument of [`Device::create_loader`](crate::Device::create_loader).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub struct LoaderDescriptor {
    /// The size of the loader's staging: 16 MiB by default, and at least 64 KiB. This staging does
    /// not count against the device's [`staging_cap`](field@crate::Options::staging_cap), and is
    /// allocated only while loads are running.
    pub staging_cap: u64,
    /// The most bytes that the loader adds to one submit to the main queue: 4 MiB by default, and
    /// at least 64 KiB. Submits to the transfer queue have no such limit.
    ///
    /// Each loader has its own limit. At 60 submits a second, the default allows 240 MiB a second.
    pub bytes_per_submit: u64,
    /// How long the program must have made no submit, before the loader submits to the main queue
    /// by itself: 100 ms by default. The loader does not wait for a program that has never
    /// submitted, or whose submitting thread is blocked in [`Load::wait`](crate::Load::wait).
    pub submit_after: Duration,
    /// Whether the loader copies on the transfer queue, if the device has one. On by default.
    pub transfer_queue: bool,
    /// How many worker threads the loader has, from 1 to 64. Each runs one load's source at a time,
    /// so with the default of 1 the sources run in order, and a source that blocks holds up those
    /// behind it.
    pub threads: usize,
}

impl Default for LoaderDescriptor {
    fn default() -> Self {
        Self {
            staging_cap: 16 << 20,
            bytes_per_submit: 4 << 20,
            submit_after: Duration::from_millis(100),
            transfer_queue: true,
            threads: 1,
        }
    }
}

impl LoaderDescriptor {
    setters! {
        staging_cap: u64,
        bytes_per_submit: u64,
        submit_after: Duration,
        transfer_queue: bool,
        threads: usize,
    }

    pub(crate) fn check(&self) -> Result<()> {
        const LEAST: u64 = 64 << 10;
        for (name, bytes) in
            [("staging_cap", self.staging_cap), ("bytes_per_submit", self.bytes_per_submit)]
        {
            ensure!(
                bytes >= LEAST,
                Validation,
                "{name} {bytes} is below the minimum of {LEAST} bytes"
            );
        }
        ensure!(
            (1..=64).contains(&self.threads),
            Validation,
            "threads {} is not from 1 to 64",
            self.threads
        );
        Ok(())
    }
}
