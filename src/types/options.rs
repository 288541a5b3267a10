//! Settings that apply to a device, whether it is opened or adopted.

use std::time::Duration;

use crate::error::{Result, ensure};

/// Limits and policies for a [`Device`](crate::Device).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub struct Options {
    /// The largest buffer that can be created. The default is WebGPU's 256 MiB, and it can be
    /// raised to [`DeviceInfo::max_buffer_size`](crate::DeviceInfo::max_buffer_size).
    pub max_buffer_size: u64,
    /// The most staging memory that the library keeps: 32 MiB by default, and at least 64 KiB.
    ///
    /// At the cap, a write submits the queued writes and waits for space. Only memory that you hold
    /// mapped, or have recorded in an encoder, can go past the cap. Loaders and rings have memory
    /// of their own, which it does not count.
    pub staging_cap: u64,
    /// How long a call waits for memory that the GPU or another thread is using: 5 s by default.
    ///
    /// The GPU may be waiting for a semaphore that only the calling thread will signal. This limit
    /// turns that deadlock into a timeout error.
    pub stall_timeout: Duration,
    /// How long the queue's `read_buffer` and `read_texture` wait for the GPU: by default, no
    /// limit.
    pub read_timeout: Duration,
    /// How long the queue's `read_buffer` and `read_texture` poll the GPU before they sleep: 100 µs
    /// by default. A small copy can take less time than waking a thread does.
    pub read_spin: Duration,
    /// How long unused staging and empty blocks are kept: 2 s by default, or 256 submits if those
    /// come first. The next submit, poll or wait then gives the memory back to the driver.
    pub idle_timeout: Duration,
    /// The most bytes of empty memory blocks that are cached for reuse, not counting staging. By
    /// default there is no limit, and the amount follows what the program has lately freed and
    /// asked for again.
    pub warm_limit: u64,
    /// Whether buffers and textures go to system memory when video memory is full. On by default.
    pub spill: bool,
    /// Whether a compute shader applies queued writes, where a copy between two blocks would have
    /// 1,024 or more regions of up to 256 bytes. The first such submit compiles the shader. If
    /// compiling fails, the writes are copied, and
    /// [`scatter_failures`](crate::Counters::scatter_failures) counts the failure. On by default.
    pub scatter: bool,
    /// Whether buffers have device addresses. This option needs the `bufferDeviceAddress` feature.
    pub buffer_device_address: bool,
    /// Whether to mark commands with the labels of the buffers that they use, for debug tools.
    ///
    /// A shared `VkBuffer` cannot carry the names of all its buffers, so marking commands is how
    /// their labels reach a capture. On by default in debug builds. Other objects are always named.
    pub debug_labels: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            max_buffer_size: 256 << 20,
            staging_cap: 32 << 20,
            stall_timeout: Duration::from_secs(5),
            read_timeout: Duration::MAX,
            read_spin: Duration::from_micros(100),
            idle_timeout: Duration::from_secs(2),
            warm_limit: u64::MAX,
            spill: true,
            scatter: true,
            buffer_device_address: false,
            debug_labels: cfg!(debug_assertions),
        }
    }
}

impl Options {
    const MIN_STAGING_CAP: u64 = 64 << 10;

    setters! {
        max_buffer_size: u64,
        staging_cap: u64,
        stall_timeout: Duration,
        read_timeout: Duration,
        read_spin: Duration,
        idle_timeout: Duration,
        warm_limit: u64,
        spill: bool,
        scatter: bool,
        buffer_device_address: bool,
        debug_labels: bool,
    }

    pub(crate) fn check(&self, device_max_buffer_size: u64) -> Result<()> {
        ensure!(
            self.staging_cap >= Self::MIN_STAGING_CAP,
            Validation,
            "staging_cap {} is below the minimum of {} bytes",
            self.staging_cap,
            Self::MIN_STAGING_CAP
        );
        // A device with small allocations still opens at the default, and refuses what won't fit.
        ensure!(
            self.max_buffer_size <= device_max_buffer_size.max(Self::default().max_buffer_size),
            Unsupported,
            "max_buffer_size {} is more than the device's {device_max_buffer_size} bytes",
            self.max_buffer_size
        );
        Ok(())
    }
}
