//! One submission: check it, record it, hand it to the driver, and only then let it count.

mod barriers;
mod commands;
mod loads;
mod mipmaps;
mod raw_submit;
mod recording;
mod refusal;
mod zeroing;

use std::sync::Arc;
use std::thread::ThreadId;
use std::time::Instant;

use ash::vk;
use smallvec::SmallVec;

pub(crate) use barriers::layout_change;
pub(crate) use commands::{BufferUse, CommandList, Op, TextureUse};
pub(crate) use loads::LoadCommands;
pub(crate) use recording::ScatterDispatches;

use self::raw_submit::RawSubmitState;
use self::recording::{Recording, Scratch};
use crate::error::Result;
use crate::memory::BufferOffset;
use crate::resources::{BufferId, HazardTracker, RecentUses, Resources, TextureId};
use crate::stats::{Decision, Stats, SubmitReason};
use crate::sync::{Serial, SerialQueue, Timeline};
use crate::upload::CopyBatch;
use crate::util::Label;
use crate::vulkan::{CommandPool, Gpu};

const MAX_SPARE_POOLS: usize = 16;

/// The engine's semaphores and fence for one submission, as parallel arrays for Vulkan.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Semaphores<'a> {
    pub waits: &'a [vk::Semaphore],
    pub wait_values: &'a [u64],
    pub wait_stages: &'a [vk::PipelineStageFlags],
    pub signals: &'a [vk::Semaphore],
    pub signal_values: &'a [u64],
    pub fence: vk::Fence,
}

/// What to submit after the queued writes.
pub(crate) struct SubmitRequest<'a> {
    pub lists: &'a mut [CommandList],
    pub semaphores: Semaphores<'a>,
    pub reason: SubmitReason,
    /// Whether the program sees the error if it fails. Only then may a refused write be dropped.
    pub is_reported: bool,
}

impl<'a> SubmitRequest<'a> {
    pub fn new(lists: &'a mut [CommandList], reason: SubmitReason) -> Self {
        let semaphores = Semaphores::default();
        Self { lists, semaphores, reason, is_reported: true }
    }

    /// WebGPU's checks at submit. Returns a buffer that a host copy must first let go of, if any.
    pub fn check(&self, resources: &mut Resources) -> Result<Option<BufferId>> {
        let used = || self.lists.iter().flat_map(|list| &list.buffers).map(|used| used.id);
        used().try_for_each(|id| resources.buffer(id).check_available())?;
        let mut textures = self.lists.iter().flat_map(|list| &list.textures);
        textures.try_for_each(|used| resources.texture(used.id).check_alive())?;
        Ok(resources.find_host_copy(used()))
    }

    fn is_empty(&self) -> bool {
        let Semaphores { waits, signals, fence, .. } = self.semaphores;
        self.lists.iter().all(CommandList::is_empty)
            && waits.is_empty()
            && signals.is_empty()
            && fence == vk::Fence::null()
    }
}

/// The other parts that a submission reads and marks.
pub(crate) struct Parts<'a> {
    pub resources: &'a mut Resources,
    pub batch: &'a mut CopyBatch,
    pub stats: &'a mut Stats,
}

/// Memory full of zeros, to copy from. It is empty if none could be had.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Zeros {
    pub address: BufferOffset,
    pub size: u64,
}

/// How many bytes of [`Zeros`] a submission would like, and how few it can make do with.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ZerosNeeded {
    pub wanted: u64,
    pub least: u64,
}

pub(crate) enum Outcome {
    /// The serial that covers the work.
    Submitted(Serial),
    /// Nothing has changed. Submit again, with [`Zeros`].
    NeedsZeros(ZerosNeeded),
    /// Nothing has changed. Submit again, with no [`ScatterDispatches`].
    CannotScatter,
}

pub(crate) struct Submitter {
    gpu: Arc<Gpu>,
    timeline: Arc<Timeline>,
    debug_labels: bool,
    hazards: HazardTracker,
    /// The resources that are always in use are tracked as one resource, whose "bytes" are their ids,
    /// so that a raw command costs the same however many there are.
    bindless_uses: RecentUses,
    /// Textures that are always in use, and may be out of their layout.
    textures_to_restore: Vec<TextureId>,
    pub raw_submit: RawSubmitState,
    /// How many recordings have been started, whatever came of them.
    recordings: u64,
    /// At most one from each loader.
    pending_loads: Vec<LoadCommands>,
    /// When the program last asked for a submit, and on which thread.
    last_request: Option<(Instant, ThreadId)>,
    scratch: Scratch,
    in_flight: SerialQueue<CommandPool>,
    spare_pools: Vec<CommandPool>,
}

impl Submitter {
    pub fn new(gpu: Arc<Gpu>, timeline: Arc<Timeline>, debug_labels: bool) -> Self {
        Self {
            debug_labels: debug_labels && gpu.debug_utils.is_some(),
            gpu,
            timeline,
            hazards: HazardTracker::default(),
            bindless_uses: RecentUses::default(),
            textures_to_restore: Vec::new(),
            raw_submit: RawSubmitState::default(),
            pending_loads: Vec::new(),
            last_request: None,
            recordings: 0,
            scratch: Scratch::default(),
            in_flight: SerialQueue::default(),
            spare_pools: Vec::new(),
        }
    }

    /// Submits the queued writes and `work`. After an error nothing has changed, unless the error
    /// says that a write was dropped.
    ///
    /// # Safety
    /// `queue` is the device's queue and its lock is held. [`SubmitRequest::check`] has just returned `None`,
    /// and what the CPU wrote is flushed. The zeros, and the scattering, which is planned from this
    /// batch, live until the returned serial completes.
    pub unsafe fn submit(
        &mut self,
        queue: vk::Queue,
        work: &mut SubmitRequest<'_>,
        Parts { resources, batch, stats }: Parts<'_>,
        zeros: Option<Zeros>,
        scattering: Option<ScatterDispatches<'_>>,
    ) -> Result<Outcome> {
        let serial = self.timeline.submitted() + 1;
        if work.is_empty() && self.timeline.latest() < serial {
            return Ok(Outcome::Submitted(serial - 1));
        }
        batch.textures.retain_textures(|id| resources.wants_writes(id));

        let mut recording = Recording::new(self, resources, stats)?;
        let needed = recording.plan_zeroing(batch, work.lists);
        if zeros.map_or(needed.wanted > 0, |zeros| zeros.size < needed.least) {
            recording.roll_back();
            return Ok(Outcome::NeedsZeros(needed));
        }
        if let Err(error) = recording.record(batch, work, zeros, scattering) {
            recording.roll_back();
            if scattering.is_some() {
                return Ok(Outcome::CannotScatter);
            }
            let parts = Parts { resources, batch, stats };
            return Err(if work.is_reported { self.explain(error, parts, zeros) } else { error });
        }
        // SAFETY: the caller holds the queue's lock, and has checked the work.
        if let Err(error) = unsafe { send(&mut recording, queue, &work.semaphores, serial) } {
            recording.roll_back();
            return Err(error);
        }
        recording.commit(work.lists, serial);

        let pools = work.lists.iter_mut().filter_map(|list| list.pool.take());
        pools.for_each(|pool| self.in_flight.push(serial, pool));
        batch.clear();
        resources.clear_queued(stats);
        for load in self.pending_loads.drain(..) {
            load.timeline.mark_submitted(load.serial);
            stats.record(Label::NONE, load.summary);
        }
        stats.record(Label::NONE, Decision::Submitted { serial, reason: work.reason });
        Ok(Outcome::Submitted(serial))
    }

    /// Why the library must submit before the engine next does, if it must.
    pub fn owed_to_engine(&self) -> Option<SubmitReason> {
        let barrier = self.raw_submit.deferred().is_urgent.then_some(SubmitReason::Barrier);
        (!self.textures_to_restore.is_empty()).then_some(SubmitReason::Layout).or(barrier)
    }

    /// A recorder with nothing in it.
    pub fn take_command_pool(&mut self) -> Result<CommandPool> {
        let Some(mut pool) = self.spare_pools.pop() else {
            return CommandPool::new(self.gpu.clone(), self.gpu.queue_families[0]);
        };
        // SAFETY: a recorder becomes spare only when its work has finished or was never submitted.
        unsafe { pool.reset() }?;
        Ok(pool)
    }

    pub fn retire(&mut self, completed: Serial) {
        while let Some(pool) = self.in_flight.pop_completed(completed) {
            self.recycle_command_pool(pool);
        }
    }

    /// Frees the command pools and lists that are kept for reuse.
    pub fn trim(&mut self) {
        self.spare_pools.clear();
        self.free_lists();
    }

    pub fn free_lists(&mut self) {
        self.scratch = Scratch::default();
    }

    fn recycle_command_pool(&mut self, pool: CommandPool) {
        if self.spare_pools.len() < MAX_SPARE_POOLS {
            self.spare_pools.push(pool);
        }
    }
}

/// # Safety
/// `queue` is the device's queue and its lock is held. The resources are available to the GPU.
unsafe fn send(
    recording: &mut Recording<'_>,
    queue: vk::Queue,
    engine: &Semaphores<'_>,
    serial: Serial,
) -> Result<()> {
    let mut signals = SmallVec::<[_; 4]>::from_slice(engine.signals);
    let mut signal_values = SmallVec::<[_; 4]>::from_slice(engine.signal_values);
    signals.push(recording.submitter.timeline.semaphore);
    signal_values.push(serial);
    for load in &recording.submitter.pending_loads {
        recording.scratch.order.push(load.commands);
        signals.push(load.timeline.semaphore);
        signal_values.push(load.serial);
    }
    let mut values = vk::TimelineSemaphoreSubmitInfo::default()
        .wait_semaphore_values(engine.wait_values)
        .signal_semaphore_values(&signal_values);
    let info = vk::SubmitInfo::default()
        .wait_semaphores(engine.waits)
        .wait_dst_stage_mask(engine.wait_stages)
        .command_buffers(&recording.scratch.order)
        .signal_semaphores(&signals)
        .push_next(&mut values);
    // SAFETY: the contract covers the queue, and our command buffers are ended. The engine's
    // command buffers, semaphores and fence came in through `unsafe` calls that vouch for them.
    unsafe { recording.gpu().submit(queue, info, engine.fence) }
}
