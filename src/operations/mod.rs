//! The locks, every wait, and the order in which the parts are called.
//!
//! No part blocks, and none reaches into another. Each call of the API comes here, takes the lock,
//! and goes from part to part. The queue's lock is taken before the state's. Neither is held during
//! a wait, a large copy, or a call to allocate or free, until the device is being closed or is lost.
//! User code never runs under the state's.

mod aids;
mod allocate;
mod buffers;
mod closing;
mod leases;
mod loads;
mod locked;
mod maps;
mod reads;
mod small_writes;
mod submits;
mod textures;
mod upload;
mod writes;

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use ash::vk;
use parking_lot::{Condvar, Mutex, ReentrantMutex};

pub(crate) use buffers::{BufferKey, BufferSpec};
pub(crate) use leases::{StagingGuard, WaitMode};
pub(crate) use small_writes::Write;
pub(crate) use writes::{Pieces, Sink};

use self::aids::ScatterShader;
use self::locked::{DeviceState, StateGuard};
use crate::error::{Result, ensure};
use crate::memory::{Memory, MemoryLayout, MemoryReport, SharedAllocator};
use crate::resources::Resources;
use crate::stats::Stats;
use crate::submit::Submitter;
use crate::sync::{Completion, Deadline, Serial, Timeline, Wakers};
use crate::types::{MemoryChoice, Options, Purpose};
use crate::upload::{CopyBatch, ScatterPlan, StagingAllocator, StagingCap};
use crate::vulkan::Gpu;

/// What every handle of one device points to. The last one to go tears it down.
pub(crate) struct DeviceInner {
    pub gpu: Arc<Gpu>,
    pub timeline: Arc<Timeline>,
    pub options: Options,
    pub cap: StagingCap,
    wakers: Arc<Wakers>,
    /// Reentrant, so that the engine can call the library while it has the queue.
    pub queue: Arc<ReentrantMutex<QueueSlot>>,
    state: ManuallyDrop<Mutex<DeviceState>>,
    /// Tells waiting threads that a host copy has ended, or that memory has changed hands.
    changed: Condvar,
    closings: AtomicU64,
}

/// What the queue's lock guards.
pub(crate) struct QueueSlot {
    pub raw: vk::Queue,
    /// Whether the engine is making the submits that the next serial is to cover.
    pub is_lent: Cell<bool>,
}

impl QueueSlot {
    pub fn check_not_lent(&self) -> Result<()> {
        ensure!(
            !self.is_lent.get(),
            Operation,
            "the library cannot submit from inside submit_raw; make this call before or after it"
        );
        Ok(())
    }
}

impl DeviceInner {
    pub fn new(
        gpu: Gpu,
        queue: vk::Queue,
        layout: MemoryLayout,
        allocator: Option<SharedAllocator>,
        options: Options,
    ) -> Result<Self> {
        let (gpu, cap) = (Arc::new(gpu), StagingCap::new(options.staging_cap));
        let timeline = Arc::new(Timeline::new(gpu.clone())?);
        let state = DeviceState {
            stats: Stats::default(),
            resources: Resources::new(timeline.clone()),
            staging: StagingAllocator::new(cap),
            batch: CopyBatch::default(),
            scatter: ScatterPlan::default(),
            shader: ScatterShader::new(&gpu, options.scatter),
            submitter: Submitter::new(gpu.clone(), timeline.clone(), options.debug_labels),
            memory: Memory::new(gpu.clone(), layout, allocator, &options)?,
        };
        Ok(Self {
            wakers: Wakers::new(&timeline),
            gpu,
            timeline,
            options,
            cap,
            queue: Arc::new(ReentrantMutex::new(QueueSlot { raw: queue, is_lent: false.into() })),
            state: ManuallyDrop::new(Mutex::new(state)),
            changed: Condvar::new(),
            closings: AtomicU64::new(0),
        })
    }

    pub fn stall_deadline(&self) -> Deadline {
        Deadline::after(self.options.stall_timeout)
    }

    /// A new completion, which waits for `serial` if that is known yet.
    pub fn completion<T: Clone>(&self, serial: Option<Serial>) -> Completion<T> {
        Completion::new(&self.timeline, &self.wakers, serial)
    }

    /// Catches up with the GPU, and ends the map requests that no longer have to wait.
    pub fn poll(&self) -> Result<()> {
        let mut state = self.lock_even_if_lost();
        let maintained = state.maintain();
        state.resolve_finished_maps();
        maintained
    }

    pub fn is_idle(&self) -> bool {
        self.timeline.completed() == self.timeline.submitted()
            && !self.lock_even_if_lost().submitter.precedes_raw_submit()
    }

    pub fn trim(&self) -> Result<()> {
        self.lock()?.trim()
    }

    pub fn memory_choices(&self, purpose: Purpose) -> Vec<MemoryChoice> {
        self.lock_even_if_lost().memory.ranking(purpose).to_vec()
    }

    pub fn frame_ring_purpose(&self, capacity: u64) -> Purpose {
        self.lock_even_if_lost().memory.frame_ring_purpose(capacity)
    }

    pub fn video_memory_left(&self) -> u64 {
        self.lock_even_if_lost().memory.video_memory_left()
    }

    pub fn memory_report(&self) -> MemoryReport {
        self.lock_even_if_lost().memory.report()
    }

    pub fn with_stats<R>(&self, visit: impl FnOnce(&mut Stats) -> R) -> R {
        visit(&mut self.lock_even_if_lost().stats)
    }

    fn lock(&self) -> Result<StateGuard<'_>> {
        let state = self.lock_even_if_lost();
        self.gpu.check_not_lost().map(|()| state)
    }

    /// For giving things back and for reports, which work on a lost device too.
    fn lock_even_if_lost(&self) -> StateGuard<'_> {
        StateGuard::new(self)
    }
}

impl std::fmt::Debug for DeviceInner {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.gpu.fmt(f)
    }
}
