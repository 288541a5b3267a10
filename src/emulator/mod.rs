//! Other GPUs' memory, over whatever Vulkan driver is installed.
//!
//! A software driver has one memory type, which forgives most mistakes. An [`Emulator`] stands
//! between a program and that driver, and behaves like the GPU in a [`GpuLayout`]: it has that
//! GPU's heaps, types, limits and queues, its new memory is not zero, and its non-coherent memory
//! needs flushing. It can also hold work unfinished, fail any call, lose the device, and count what
//! it is asked to do.
//!
//! Any ash code runs on it unchanged, given the emulator's [`entry`](Emulator::entry):
//!
//! ```
//! use ash::vk;
//! use vkstage::emulator::{Emulator, GpuLayout};
//!
//! let emulator = Emulator::new(GpuLayout::builtin("nvidia")?)?;
//! let entry = emulator.entry();
//! // SAFETY: plain Vulkan, and the instance is destroyed after its last use.
//! unsafe {
//!     let instance = entry.create_instance(&vk::InstanceCreateInfo::default(), None)?;
//!     let gpu = instance.enumerate_physical_devices()?[0];
//!     assert_eq!(instance.get_physical_device_memory_properties(gpu).memory_heap_count, 3);
//!     instance.destroy_instance(None);
//! }
//! assert!(emulator.leaks().is_empty() && emulator.violations().is_empty());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! `docs/emulator.md` has the details, and what the emulator cannot show.

mod allocation;
mod call_blocker;
mod counts;
mod device;
mod entry;
mod faults;
mod gpu;
mod gpuinfo;
mod habit;
mod hooks;
mod json;
mod layout;
mod layout_file;
mod layout_query;
mod object_table;
mod queue_families;
mod queues;
mod raw;
mod registry;
mod schedule;
mod text;

use std::{
    fmt,
    sync::{Arc, atomic::Ordering::SeqCst},
};

pub use counts::{Counts, HeapUsage};
pub use faults::Fault;
pub use habit::Habit;
pub use layout::{GpuLayout, LayoutError};

use crate::{Device, DeviceDescriptor};
use entry::{EntryPointSlot, SLOT_COUNT};
use gpu::EmulatedGpu;
use queues::QueueName;

/// The byte that fills new memory, unless [`Emulator::set_poison`] turned that off.
pub const POISON: u8 = 0xa5;

/// One emulated GPU. Clones control the same one.
///
/// All instances and devices made through its [`entry`](Self::entry) share its heaps, counts, held
/// work and faults. Separate emulators share nothing, so tests can run in parallel.
#[derive(Clone)]
pub struct Emulator {
    gpu: Arc<EmulatedGpu>,
    slot: Arc<EntryPointSlot>,
}

impl Emulator {
    /// Emulates `layout` over the system's Vulkan driver.
    ///
    /// Where a software driver is installed, only its devices are listed, unless the environment
    /// variable `VKSTAGE_DEVICE` is set. See [`check_images`](Self::check_images) for why.
    ///
    /// # Errors
    /// The layout makes no sense, there is no Vulkan driver, or 256 emulators are alive already.
    pub fn new(layout: GpuLayout) -> Result<Self, EmulatorError> {
        Self::start(EmulatedGpu::new(checked(layout)?, entry::loader()?))
    }

    /// For the repository's layer only, and no part of the stable API: emulates `layout` over
    /// whatever `driver` leads to. The `failing_allocation`th `vkAllocateMemory` fails, unless that
    /// is 0. `on_violation` runs after each violation that is kept, and may read the emulator.
    ///
    /// # Errors
    /// As for [`new`](Self::new), but it does not look for a device.
    ///
    /// # Safety
    /// `driver` follows the rules of `vkGetInstanceProcAddr` for as long as the process lives. Its
    /// dispatchable handles start with the loader's dispatch pointer.
    #[doc(hidden)]
    pub unsafe fn for_layer(
        layout: GpuLayout,
        driver: ash::vk::PFN_vkGetInstanceProcAddr,
        failing_allocation: u64,
        on_violation: fn(),
    ) -> Result<Self, EmulatorError> {
        // SAFETY: the caller's promise.
        let driver =
            unsafe { ash::Entry::from_static_fn(ash::StaticFn { get_instance_proc_addr: driver }) };
        let gpu = EmulatedGpu { on_violation, ..EmulatedGpu::new(checked(layout)?, driver) };
        gpu.faults.fail_allocation(failing_allocation);
        Self::start(gpu)
    }

    fn start(gpu: EmulatedGpu) -> Result<Self, EmulatorError> {
        let gpu = Arc::new(gpu);
        Ok(Self { slot: Arc::new(EntryPointSlot::claim(gpu.clone())?), gpu })
    }

    /// The Vulkan entry points of this GPU, to use in place of [`ash::Entry::load`].
    ///
    /// Instances go on working after the emulator is dropped. So does the entry, until a later
    /// emulator takes over its place among the 256; new instances then belong to that one.
    pub fn entry(&self) -> ash::Entry {
        self.slot.entry()
    }

    /// Checks that images can be given memory on the device that [`Device::new`] would choose.
    ///
    /// Every emulated memory type is backed by host-visible memory. Some hardware keeps images out
    /// of that memory, as NVIDIA's cards do, and there only buffers work. The check opens a device
    /// on an emulator of its own, so this one's counts and faults are not touched.
    ///
    /// # Errors
    /// [`EmulatorError::NeedsSoftwareDriver`], or too many emulators are alive. A device that
    /// cannot be opened is no error here, since `Device::new` will say why.
    pub fn check_images(&self) -> Result<(), EmulatorError> {
        let probe =
            Self::start(EmulatedGpu::new(self.gpu.layout.clone(), self.gpu.driver.clone()))?;
        match Device::new(&DeviceDescriptor::default().entry(probe.entry())) {
            Ok(device) if layout_query::texture_type_bits(&device.raw().device) == Some(0) => {
                Err(EmulatorError::NeedsSoftwareDriver(device.info().name.clone()))
            }
            _ => Ok(()),
        }
    }

    /// The GPU that is emulated.
    pub fn layout(&self) -> &GpuLayout {
        &self.gpu.layout
    }

    /// Whether later allocations are filled with [`POISON`]. On by default. Turn it off to measure
    /// time, or to allocate gigabytes without touching them. The emulator then touches none of the
    /// new memory's pages, though SwiftShader does.
    pub fn set_poison(&self, poison: bool) {
        self.gpu.poison.store(poison, SeqCst);
    }

    /// Whether `VK_EXT_memory_budget` is offered. On by default. Set it before creating a device.
    pub fn set_memory_budget(&self, offered: bool) {
        self.gpu.memory_budget.store(offered, SeqCst);
    }

    /// Sets the budget that `VK_EXT_memory_budget` reports for a heap, as if other programs had
    /// taken the rest. It is cut to the heap's size, and ignored if there is no such heap.
    /// Allocations beyond it still succeed.
    pub fn set_heap_budget(&self, heap: usize, bytes: u64) {
        if let Some(budget) = self.gpu.budgets.lock().get_mut(heap) {
            *budget = bytes.min(self.gpu.layout.heaps[heap].size);
        }
    }

    /// Turns a driver's habit on or off, for later calls.
    pub fn set_habit(&self, habit: Habit, on: bool) {
        self.gpu.habits.set(habit, on);
    }

    /// Parks the next `count` calls of `vkAllocateMemory` or `vkFreeMemory`, before they have any
    /// effect. Later calls go by. A count of 0 lets all the parked ones go on.
    pub fn park_memory_calls(&self, count: usize) {
        self.gpu.memory_call_blocker.park_next(count);
    }

    /// How many threads [`park_memory_calls`](Self::park_memory_calls) has parked now.
    pub fn parked(&self) -> usize {
        self.gpu.memory_call_blocker.parked.load(SeqCst)
    }

    /// Holds later submissions: they do not run, and waits for them block, until they are released.
    /// A software driver otherwise finishes work at once, which hides the mistakes of code that
    /// does not wait.
    ///
    /// A present or a sparse bind cannot be held, and lets its device's held work run first.
    ///
    /// With nothing held, a steady frame of recording, submitting, waiting and flushing makes no
    /// heap allocation in the emulator.
    pub fn hold(&self) {
        self.gpu.schedule.hold();
    }

    /// How many submissions are held, on all queues. Each call of `vkQueueSubmit` or
    /// `vkQueueSubmit2` is one. Work that only waits for a semaphore does not count as held.
    pub fn held(&self) -> usize {
        self.gpu.schedule.held(None)
    }

    /// Runs the oldest `count` held submissions, or all if there are fewer, and returns when they
    /// have finished. The rest, and later ones, stay held. This covers all queues, and counts
    /// submissions as [`held`](Self::held) does.
    ///
    /// If one of them waits for a semaphore that nothing has signalled, so does this call.
    pub fn release(&self, count: usize) {
        self.gpu.schedule.release(count);
    }

    /// Stops holding, on every queue, and [`release`](Self::release)s everything.
    pub fn resume(&self) {
        self.gpu.schedule.resume();
    }

    /// Like [`hold`](Self::hold), for one queue of each device. The other queues run on, as far as
    /// their semaphores let them.
    ///
    /// A present on another queue leaves this hold alone, unless it has to wait for work that has
    /// not run.
    pub fn hold_queue(&self, family: u32, index: u32) {
        self.gpu.schedule.hold_queue(QueueName { family, index });
    }

    /// How many of the [`held`](Self::held) submissions are on one queue.
    pub fn held_on(&self, family: u32, index: u32) -> usize {
        self.gpu.schedule.held(Some(QueueName { family, index }))
    }

    /// Stops holding one queue, even after [`hold`](Self::hold). Runs what it held, and returns
    /// when that has finished.
    ///
    /// If that work waits for a signal from the host or from a held queue, so does this call.
    pub fn resume_queue(&self, family: u32, index: u32) {
        self.gpu.schedule.resume_queue(QueueName { family, index });
    }

    /// How many threads are blocked now, waiting for a semaphore, a fence, or an idle queue or
    /// device. With this, a test can wait for another thread to block without sleeping.
    pub fn waiters(&self) -> usize {
        self.gpu.schedule.waiters.load(SeqCst)
    }

    /// How many calls that a [`Fault`] could hit have been made so far.
    ///
    /// Faults reach enumeration, image format queries, memory calls, binding, command buffer calls,
    /// submits, waits, status queries, acquires, presents and naming. They also reach the creation
    /// of instances, devices, messengers and the other objects that [`leaks`](Self::leaks) tracks.
    pub fn fallible_calls(&self) -> u64 {
        self.gpu.faults.calls.load(SeqCst)
    }

    /// Schedules a fault, in addition to any that are scheduled already.
    pub fn fail(&self, fault: Fault) {
        self.gpu.faults.schedule(fault);
    }

    /// Refuses every copy, fill, update and clear that writes to this live `VkBuffer` or `VkImage`,
    /// until [`heal`](Self::heal). The `vkEndCommandBuffer` that follows one returns
    /// `ERROR_FEATURE_NOT_PRESENT`. The refused command is not recorded.
    pub fn refuse_writes_to<H: ash::vk::Handle>(&self, resource: H) {
        let wanted = (H::TYPE, resource.as_raw());
        for (id, object) in &mut self.gpu.objects.lock().live {
            object.refuses_writes |= (id.kind, id.handle) == wanted;
        }
    }

    /// Cancels all scheduled faults and refused writes, and lets devices be created again. A lost
    /// device stays lost.
    pub fn heal(&self) {
        self.gpu.objects.lock().live.values_mut().for_each(|it| it.refuses_writes = false);
        self.gpu.faults.clear();
        self.gpu.lost.store(false, SeqCst);
    }

    /// How many calls a [`Fault`] has hit so far.
    pub fn faults_injected(&self) -> u64 {
        self.gpu.faults.injected.load(SeqCst)
    }

    /// Loses every device on this GPU, and refuses new ones until [`heal`](Self::heal).
    ///
    /// Running work finishes first, and held work is dropped without running. From then on, every
    /// call that may return `ERROR_DEVICE_LOST` does, blocked waits included. Other calls still
    /// work. [`Habit::SilentLoss`] and [`Habit::PendingAfterLoss`] make it harder.
    ///
    /// Everything can be destroyed at once after the loss, except under `PendingAfterLoss`.
    pub fn lose_device(&self) {
        self.gpu.lose();
    }

    /// What has been asked of the GPU so far.
    pub fn counts(&self) -> Counts {
        *self.gpu.counts.lock()
    }

    /// The use of each heap, in the layout's order.
    pub fn heap_usage(&self) -> Vec<HeapUsage> {
        self.gpu.heaps.lock().clone()
    }

    /// Lowers each heap's peak to its present use.
    pub fn reset_peaks(&self) {
        self.gpu.heaps.lock().iter_mut().for_each(|heap| heap.peak = heap.used);
    }

    /// How many `VkDeviceMemory` objects are alive.
    pub fn live_allocations(&self) -> usize {
        let objects = self.gpu.objects.lock();
        objects.live.keys().filter(|id| id.kind == ash::vk::ObjectType::DEVICE_MEMORY).count()
    }

    /// Describes each object that is alive, instances and devices included, or that was alive when
    /// its device or instance was destroyed. Empty after a clean teardown. A description includes
    /// the object's debug name, if it has one.
    ///
    /// The emulator tracks instances, devices, memory, buffers and images with their views,
    /// samplers, semaphores, fences, events, command pools and buffers, query pools, descriptor
    /// pools and set layouts, shader modules, pipelines with their layouts and caches, render
    /// passes, framebuffers and swapchains.
    pub fn leaks(&self) -> Vec<String> {
        self.gpu.objects.lock().leaks()
    }

    /// The first 4,096 breaches of Vulkan's rules that the emulator saw, as `call: rule`.
    ///
    /// It checks what the validation layer cannot see through it, so use both.
    pub fn violations(&self) -> Vec<String> {
        self.gpu.violations.lock().clone()
    }

    /// The first 4,096 distinct object names and labels that reached `VK_EXT_debug_utils`, sorted.
    pub fn debug_names(&self) -> Vec<String> {
        self.gpu.debug_names.lock().iter().cloned().collect()
    }
}

fn checked(layout: GpuLayout) -> Result<GpuLayout, LayoutError> {
    layout.check().map_err(|flaw| LayoutError(flaw.to_string()))?;
    Ok(layout)
}

impl fmt::Debug for Emulator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Emulator")
            .field("gpu", &self.gpu.layout.device_name)
            .finish_non_exhaustive()
    }
}

/// Why an [`Emulator`] could not be made, or cannot do all its work.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EmulatorError {
    /// The layout describes no possible GPU.
    Layout(LayoutError),
    /// There is no Vulkan driver to run on. Holds what went wrong in looking for one.
    NoDriver(String),
    /// Too many emulators are alive at once.
    TooMany,
    /// The real device keeps images out of host-visible memory. Holds the emulated device's name.
    NeedsSoftwareDriver(String),
}

const INSTALL_LAVAPIPE: &str =
    "Mesa's lavapipe (on Debian and Ubuntu: apt install libvulkan1 mesa-vulkan-drivers)";

impl fmt::Display for EmulatorError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Layout(error) => write!(f, "bad GPU layout: {error}"),
            Self::NoDriver(cause) => write!(
                f,
                "no Vulkan driver ({cause}); install the Vulkan loader and a driver such as \
                 {INSTALL_LAVAPIPE}"
            ),
            Self::NeedsSoftwareDriver(name) => write!(
                f,
                "textures on {name} need a software driver, because the real device keeps images \
                 out of host-visible memory; install {INSTALL_LAVAPIPE}, and leave VKSTAGE_DEVICE \
                 unset"
            ),
            Self::TooMany => write!(f, "{SLOT_COUNT} emulators are alive already; drop one first"),
        }
    }
}

impl std::error::Error for EmulatorError {}

impl From<LayoutError> for EmulatorError {
    fn from(error: LayoutError) -> Self {
        Self::Layout(error)
    }
}
