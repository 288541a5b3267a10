//! A device's queues, and the rules between them that the validation layer cannot see.
//!
//! If the layout has queue families, all their queues run on one real queue. A [`CommandChecker`]
//! then checks each command against its family as it is recorded, and notes which resources it
//! uses. At submit, the [`CrossQueueTracker`] checks those uses against the uses of other queues.

mod command_checker;
mod happens_before;
mod ownership;
mod range_map;
mod recorded_uses;
mod shape;
mod tracker;

use std::{fmt, ptr, sync::atomic::AtomicUsize};

use ash::vk::{self, Handle};
use parking_lot::{Mutex, MutexGuard};

pub use command_checker::CommandChecker;
pub use happens_before::HappensBefore;
pub use recorded_uses::{AccessKind, BarrierTransition};
pub use shape::ImageShape;
pub use tracker::CrossQueueTracker;

use super::registry;

/// A queue's family and index, as `vkGetDeviceQueue` takes them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct QueueName {
    pub family: u32,
    pub index: u32,
}

impl fmt::Display for QueueName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "queue {} of family {}", self.index, self.family)
    }
}

/// The queues that a device offers the program, and the real queues that run them.
pub struct DeviceQueues {
    /// The family of the one real queue. It is `None` if the program's queues are not emulated.
    pub real_family: Option<u32>,
    /// The queues that the program sees. A queue's index in this list is called its position.
    offered: Vec<(QueueName, vk::Queue)>,
    /// The real queues. Each has a lock, because the emulator submits held work from whichever
    /// thread releases it, outside the program's own synchronization.
    real: Vec<Mutex<vk::Queue>>,
    /// The objects that the handles of emulated queues point to. Each holds the device's dispatch
    /// key, as a dispatchable object must. They are atomic because a loader may write the key
    /// again.
    _objects: Vec<AtomicUsize>,
}

impl DeviceQueues {
    /// # Safety
    /// `device` was created with one queue of `real_family`, or if there is none, with `wanted`.
    pub unsafe fn new(
        device: &ash::Device,
        wanted: &[vk::DeviceQueueCreateInfo],
        real_family: Option<u32>,
    ) -> Self {
        let wanted = wanted.iter().flat_map(|it| {
            (0..it.queue_count)
                .map(|index| (QueueName { family: it.queue_family_index, index }, it.flags))
        });
        // SAFETY: the caller's promise. Only queues that the device was created with are fetched.
        let (key, real) = unsafe {
            let fetch = |(QueueName { family, index }, flags): (_, vk::DeviceQueueCreateFlags)| {
                if flags.is_empty() {
                    return device.get_device_queue(family, index);
                }
                let info = vk::DeviceQueueInfo2::default().flags(flags);
                device.get_device_queue2(&info.queue_family_index(family).queue_index(index))
            };
            let real: Vec<_> = match real_family {
                Some(family) => vec![device.get_device_queue(family, 0)],
                None => wanted.clone().map(fetch).collect(),
            };
            (registry::key(device.handle()), real)
        };
        // The first queues get the real handles, because only those work in calls that the emulator
        // does not hook.
        let objects: Vec<_> =
            wanted.clone().skip(real.len()).map(|_| AtomicUsize::new(key)).collect();
        let address =
            |it: &AtomicUsize| vk::Queue::from_raw(ptr::from_ref(it).expose_provenance() as u64);
        let handles = real.iter().copied().chain(objects.iter().map(address));
        Self {
            real_family,
            offered: wanted.map(|(name, _)| name).zip(handles).collect(),
            real: real.into_iter().map(Mutex::new).collect(),
            _objects: objects,
        }
    }

    pub fn count(&self) -> usize {
        self.offered.len()
    }

    /// Whether several emulated queues run on the real one.
    pub fn share_one(&self) -> bool {
        self.offered.len() > self.real.len()
    }

    pub fn names(&self) -> impl Iterator<Item = QueueName> {
        self.offered.iter().map(|&(name, _)| name)
    }

    pub fn handle(&self, name: QueueName) -> Option<vk::Queue> {
        self.offered.iter().find(|it| it.0 == name).map(|&(_, handle)| handle)
    }

    pub fn position(&self, queue: vk::Queue) -> usize {
        self.offered.iter().position(|it| it.1 == queue).expect("this is not a queue of the device")
    }

    pub fn name_at(&self, position: usize) -> QueueName {
        self.offered[position].0
    }

    pub fn name(&self, queue: vk::Queue) -> QueueName {
        self.name_at(self.position(queue))
    }

    /// Locks the real queue that runs one of the program's queues.
    pub fn lock_real(&self, queue: vk::Queue) -> MutexGuard<'_, vk::Queue> {
        self.real[if self.share_one() { 0 } else { self.position(queue) }].lock()
    }

    pub fn lock_all(&self) -> impl Iterator<Item = MutexGuard<'_, vk::Queue>> {
        self.real.iter().map(Mutex::lock)
    }
}
