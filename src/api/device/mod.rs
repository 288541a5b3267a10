//! The device: where buffers, textures and encoders come from.

mod descriptor;
mod open;
mod physical;
mod raw;
mod requirements;

use std::sync::Arc;
use std::time::Duration;

use ash::vk;

pub use descriptor::{DeviceDescriptor, PowerPreference};
pub use raw::RawDevice;
pub use requirements::Requirements;

use crate::api::encoder::CommandEncoder;
use crate::api::queue::Queue;
use crate::error::{Result, in_call};
use crate::memory::MemoryReport;
use crate::operations::DeviceInner;
use crate::stats::{Counters, Event, SubmitReason, WaitReason};
use crate::sync::Deadline;
use crate::types::{MemoryChoice, Options, Purpose};

/// A Vulkan device and one of its queues, opened by [`new`](Self::new) or adopted by
/// [`from_raw`](Self::from_raw).
///
/// Clones are handles to the same device. The device lives until every handle that came from it is
/// dropped, in any order. The last drop waits for the GPU, and frees everything.
/// [`close`](Self::close) waits and frees at once, whatever handles are left.
#[derive(Clone, Debug)]
pub struct Device {
    pub(crate) inner: Arc<DeviceInner>,
    description: Arc<(RawDevice, DeviceInfo)>,
}

/// What a [`Device`] runs on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DeviceInfo {
    /// The driver's name for the device.
    pub name: String,
    /// Discrete, integrated, CPU and so on.
    pub device_type: vk::PhysicalDeviceType,
    /// Whether the CPU can map the GPU's main memory with no bus between them. Writes to idle
    /// buffers then need no staging.
    pub unified_memory: bool,
    /// The heaps and types.
    pub memory: vk::PhysicalDeviceMemoryProperties,
    /// The most that [`Options::max_buffer_size`] can be raised to.
    pub max_buffer_size: u64,
}

impl Device {
    /// The queue. Every call gives a handle to the same one.
    pub fn queue(&self) -> Queue {
        Queue::new(self.inner.clone())
    }

    /// Starts an empty list of commands.
    pub fn create_command_encoder(&self) -> CommandEncoder {
        CommandEncoder::new(self.inner.clone())
    }

    /// Catches up with the GPU, without blocking or submitting: maps every buffer whose request is
    /// ready, frees what finished work was holding, and gives back memory that has long been idle.
    ///
    /// Returns whether all submitted work is known to have finished. Work sent inside
    /// [`Queue::submit_raw`] is known to have finished only after a later submit. No program has to
    /// call this: waits and futures complete without it, and submits free memory too.
    ///
    /// # Errors
    /// Device lost, which also ends every pending map request. Out of memory, from the driver.
    pub fn poll(&self) -> Result<bool> {
        in_call!(("poll"), self.inner.poll())
    }

    /// Submits the queued writes, blocks until all work so far has finished, and
    /// [polls](Self::poll).
    ///
    /// Pass [`Duration::MAX`] for no limit. Presents are not waited for, nor the engine's own
    /// submits outside [`Queue::submit_raw`].
    ///
    /// # Errors
    /// Timeout, device lost, or out of memory.
    pub fn wait_idle(&self, timeout: Duration) -> Result<()> {
        let deadline = Deadline::after(timeout);
        let waited = in_call!(("wait_idle"), {
            let serial = self.inner.submit_queued_writes(SubmitReason::Idle, deadline)?;
            self.inner.wait(serial, WaitReason::Requested, deadline)
        });
        waited.and(self.poll().map(drop))
    }

    /// Gives all idle staging and empty blocks back to the driver now. This does not wait for the
    /// GPU.
    ///
    /// # Errors
    /// Device lost, or out of memory from the driver.
    pub fn trim(&self) -> Result<()> {
        in_call!(("trim"), self.inner.trim())
    }

    /// Delivers the queued writes to imported buffers and textures, waits until the queues are
    /// idle, and frees all the library's memory and objects. An adopted `VkDevice` can be destroyed
    /// straight after. A `VkDevice` that [`new`](Self::new) opened is destroyed with the last
    /// handle.
    ///
    /// Loads that have not finished are aborted, once any source that is running has returned.
    /// Collect [`ReadRequest`](crate::ReadRequest)s first, since their bytes are freed too. Handles
    /// that are left, of any kind, can be dropped at any time, and calls that need the device give
    /// a device-lost error. Closing a lost or a closed device is fine.
    ///
    /// This handle also lets go of a [shared allocator](field@RawDevice::allocator), so that the
    /// engine's reference can be the last. Each clone of this `Device` keeps its own reference
    /// until that clone is closed or dropped too.
    ///
    /// # Errors
    /// After an error the device works as before and can be closed again, though some loads may
    /// have been aborted.
    /// - Operation, naming the buffer, if a view is alive. Also operation, if this is called inside
    ///   [`Queue::submit_raw`].
    /// - Timeout, if another call or a load's source is still running, or another thread has the
    ///   queue's lock, after the [`stall_timeout`](field@Options::stall_timeout).
    /// - Out of memory, if the driver cannot wait. As for [`Queue::submit`], if the queued writes
    ///   cannot be delivered.
    pub fn close(&mut self) -> Result<()> {
        in_call!(("close"), self.inner.close())?;
        *self = self.without_allocator();
        Ok(())
    }

    /// A clone with no reference to the shared allocator. The library keeps only such clones, so
    /// that it cannot make the engine's allocator outlive the `VkDevice`.
    pub(crate) fn without_allocator(&self) -> Self {
        let (mut raw, info) = (*self.description).clone();
        raw.allocator = None;
        Self { inner: self.inner.clone(), description: Arc::new((raw, info)) }
    }

    /// Whether a call has found the device to be lost, or it is closed.
    pub fn is_lost(&self) -> bool {
        self.inner.gpu.is_lost()
    }

    /// The device's name, type, memory and size limit.
    pub fn info(&self) -> &DeviceInfo {
        &self.description.1
    }

    /// The options that the device was made with.
    pub fn options(&self) -> &Options {
        &self.inner.options
    }

    /// The Vulkan handles. Use the queue only under [its lock](Queue::with_lock).
    pub fn raw(&self) -> &RawDevice {
        &self.description.0
    }

    /// The entry that [`new`](Self::new) made the instance from. An adopted device has none.
    pub fn entry(&self) -> Option<&ash::Entry> {
        self.inner.gpu.owned.as_ref().map(|owned| &owned.instance.entry)
    }

    /// The memory types that a purpose would be given, best first, each with its reason.
    pub fn memory_choices(&self, purpose: Purpose) -> Vec<MemoryChoice> {
        self.inner.with_memory(|it| it.ranking(purpose).to_vec())
    }

    /// How much memory is in use now, by heap and purpose.
    pub fn memory_report(&self) -> MemoryReport {
        self.inner.with_memory(|it| it.report())
    }

    /// How many more bytes fit in video memory: by the driver's budget where it has
    /// `VK_EXT_memory_budget`, which counts other programs too, and otherwise by the heap's size.
    /// The library's empty blocks count as free.
    ///
    /// This is cheap enough to ask each frame. The number is only advice, and leaves out loads that
    /// have not started. To be sure, create with
    /// [`must_fit`](field@crate::BufferDescriptor::must_fit).
    pub fn video_memory_left(&self) -> u64 {
        self.inner.with_memory(|it| it.video_memory_left())
    }

    /// Totals of what the library has done. They are always kept.
    pub fn counters(&self) -> Counters {
        self.inner.with_memory(|it| it.stats.counters)
    }

    /// Starts or stops keeping each decision for [`take_events`](Self::take_events). Recording is
    /// off at first.
    pub fn record_events(&self, on: bool) {
        self.inner.with_memory(|it| it.stats.listening = on);
    }

    /// Removes and returns the events so far, oldest first. Up to 262,144 are kept between calls.
    pub fn take_events(&self) -> Vec<Event> {
        self.inner.with_memory(|it| it.stats.take_events())
    }
}
