//! Recording a submission and handing it to the driver.
//!
//! The [`Submitter`] turns the queued writes and the encoders' [`CommandList`]s into Vulkan
//! commands, adds the zeroing and barriers that they need, and calls `vkQueueSubmit`. Resources are
//! marked as in use only once the driver has accepted the submission, so a submit that fails can be
//! tried again. Nothing here waits or takes a lock: `operations/submit.rs` does both.
//!
//! | file | job |
//! |---|---|
//! | `commands` | an encoder's commands, as plain data |
//! | `recording` | the order of a submission, and the Vulkan commands for its copies |
//! | `barriers` | where barriers and layout transitions go |
//! | `zeroing` | zeroing what is used before it is written |
//! | `mipmaps` | generating mip levels |
//! | `loads` | a loader's copies |
//! | `raw_submit` | the state of the engine's own submits inside `submit_raw` |
//! | `refusal` | dropping a queued write that the driver will not record |

mod barriers;
mod commands;
mod copy_recorder;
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

pub(crate) use commands::{BufferUse, CommandList, Op, TextureUse};
pub(crate) use loads::{LoadBatch, LoadCommands};
pub(crate) use recording::ScatterDispatches;
pub(crate) use zeroing::{Zeros, ZerosNeeded};

use self::raw_submit::RawSubmitState;
use self::recording::{Recording, RecordingScratch};
use self::zeroing::ZeroPlan;
use crate::error::{Result, attempt};
use crate::resources::{BufferId, HazardTracker, RecentUses, Resources, TextureId};
use crate::stats::{Decision, Stats, SubmitReason};
use crate::sync::{Serial, SerialQueue, Timeline};
use crate::types::SubmitDescriptor;
use crate::upload::CopyBatch;
use crate::util::Label;
use crate::vulkan::{CommandPool, CommandPoolCache, Gpu};

/// What to submit after the queued writes.
pub(crate) struct SubmitRequest<'a> {
    pub lists: &'a mut [CommandList],
    /// The engine's semaphores and fence, if it gave any.
    pub descriptor: Option<&'a SubmitDescriptor>,
    pub reason: SubmitReason,
    /// Whether the program sees the error if the submit fails. A write that the driver refuses to
    /// record may be dropped only then, so that no write is lost silently.
    pub reports_errors: bool,
}

impl<'a> SubmitRequest<'a> {
    pub fn new(lists: &'a mut [CommandList], reason: SubmitReason) -> Self {
        Self { lists, descriptor: None, reason, reports_errors: true }
    }

    /// Makes WebGPU's checks at submit: each buffer must be available, and each texture alive.
    ///
    /// Returns a buffer that the submission uses and that the CPU is still copying to or from, if
    /// there is one. The caller must wait for that copy to end, and then check again.
    pub fn check(&self, resources: &mut Resources) -> Result<Option<BufferId>> {
        let used = || self.lists.iter().flat_map(|list| &list.buffers).map(|used| used.id);
        used().try_for_each(|id| resources.buffer(id).check_available())?;
        let mut textures = self.lists.iter().flat_map(|list| &list.textures);
        textures.try_for_each(|used| resources.texture(used.id).check_alive())?;
        Ok(resources.find_host_copy(used()))
    }

    /// Whether the request has no command, semaphore or fence.
    pub fn is_empty(&self) -> bool {
        self.lists.iter().all(CommandList::is_empty)
            && self.descriptor.is_none_or(|it| {
                it.waits.is_empty() && it.signals.is_empty() && it.fence == vk::Fence::null()
            })
    }
}

/// The parts of the device's state that a submission reads and updates.
pub(crate) struct SubmitInputs<'a> {
    pub resources: &'a mut Resources,
    /// The queued writes.
    pub batch: &'a mut CopyBatch,
    pub stats: &'a mut Stats,
    /// The zeroed memory that [`Submitter::plan_zeroing`] found to be large enough.
    pub zeros: Zeros,
}

/// Records and submits the library's work on the device's queue, and keeps what must be remembered
/// from one submission to the next.
pub(crate) struct Submitter {
    gpu: Arc<Gpu>,
    timeline: Arc<Timeline>,
    /// Whether to insert buffers' labels among the commands, for debug tools to show.
    debug_labels: bool,
    hazards: HazardTracker,
    /// The recent uses of all resources that are always in use. They are tracked as one resource,
    /// in which each has one "byte", so that a raw command costs the same however many there are.
    bindless_uses: RecentUses,
    /// Textures that are always in use, and may have to be put back in the layout that the engine
    /// expects. An id may be out of date, so each is checked with `Resources::layout_to_restore`.
    textures_to_restore: Vec<TextureId>,
    pub raw_submit: RawSubmitState,
    /// How many recordings have been started, including those that were rolled back. An imported
    /// image uses this number to recognise its first use in each recording.
    recordings: u64,
    /// Loaders' copy commands that go out with the next submission, at most one from each loader.
    pending_loads: Vec<LoadCommands>,
    /// When the program last asked for a submit, and on which thread.
    last_program_submit: Option<(Instant, ThreadId)>,
    /// The zeroing that `plan_zeroing` has planned for the next `submit`.
    zero_plan: ZeroPlan,
    scratch: RecordingScratch,
    /// The command pools of the submissions that the GPU may still be running.
    in_flight: SerialQueue<CommandPool>,
    pub pools: CommandPoolCache,
}

impl Submitter {
    pub fn new(gpu: Arc<Gpu>, timeline: Arc<Timeline>, debug_labels: bool) -> Self {
        Self {
            debug_labels: debug_labels && gpu.debug_utils.is_some(),
            pools: CommandPoolCache::new(gpu.clone(), gpu.queue_families[0]),
            gpu,
            timeline,
            hazards: HazardTracker::default(),
            bindless_uses: RecentUses::default(),
            textures_to_restore: Vec::new(),
            raw_submit: RawSubmitState::default(),
            pending_loads: Vec::new(),
            last_program_submit: None,
            recordings: 0,
            zero_plan: ZeroPlan::default(),
            scratch: RecordingScratch::default(),
            in_flight: SerialQueue::default(),
        }
    }

    /// Plans the zeroing for the next [`submit`](Self::submit), after discarding the queued writes
    /// to destroyed textures. `zeros` is `None` if the caller has not yet tried to allocate any.
    ///
    /// Returns `None` if the plan can go ahead. Otherwise the plan is undone, and the result says
    /// how much zeroed memory the caller must allocate before it calls again.
    pub fn plan_zeroing(
        &mut self,
        request: &SubmitRequest<'_>,
        resources: &mut Resources,
        batch: &mut CopyBatch,
        zeros: Option<Zeros>,
    ) -> Option<ZerosNeeded> {
        batch.textures.retain_textures(|id| resources.wants_writes(id));
        let needed = self.zero_plan.make(resources, batch, request.lists);
        if zeros.map_or(needed.wanted == 0, |zeros| zeros.size >= needed.least) {
            return None;
        }
        self.zero_plan.undo(resources);
        Some(needed)
    }

    /// Records the queued writes and the request, and submits them with the next serial. After an
    /// error nothing has changed, unless the error says that a write was dropped.
    ///
    /// # Safety
    /// `queue` is the device's queue and its lock is held. [`SubmitRequest::check`] and
    /// [`plan_zeroing`](Self::plan_zeroing) have just returned `None`, and the CPU's writes are
    /// flushed. `scatter` was planned from the batch in `inputs`. The scatter table and the
    /// zeros live until that serial completes.
    pub unsafe fn submit(
        &mut self,
        queue: vk::Queue,
        request: &mut SubmitRequest<'_>,
        inputs: SubmitInputs<'_>,
        scatter: Option<ScatterDispatches<'_>>,
    ) -> Result<()> {
        let SubmitInputs { resources, batch, stats, zeros } = inputs;
        let (serial, mut plan) =
            (self.timeline.submitted() + 1, std::mem::take(&mut self.zero_plan));
        let mut was_recorded = false;
        let submitted = attempt(|| {
            let mut recording = Recording::new(self, resources, stats, &plan, zeros)?;
            let mut recorded = recording.record(batch, request.lists, scatter);
            // The scatter shader only saves time, so if recording fails with it, the writes are
            // recorded again as plain copies.
            if recorded.is_err() && scatter.is_some() {
                recording.roll_back();
                recording = Recording::new(self, resources, stats, &plan, zeros)?;
                recorded = recording.record(batch, request.lists, None);
            }
            was_recorded = recorded.is_ok();
            // SAFETY: by the contract, and the recording is complete.
            let sent = recorded
                .and_then(|()| unsafe { send(&mut recording, queue, request.descriptor, serial) });
            match sent {
                Ok(()) => recording.commit(request.lists, serial),
                Err(_) => recording.roll_back(),
            }
            sent
        });
        if let Err(error) = submitted {
            plan.undo(resources);
            let inputs = SubmitInputs { resources, batch, stats, zeros };
            let may_drop_writes = request.reports_errors && !was_recorded;
            return Err(if may_drop_writes {
                self.drop_refused_writes(error, inputs)
            } else {
                error
            });
        }

        self.zero_plan = plan;
        let pools = request.lists.iter_mut().filter_map(|list| list.pool.take());
        pools.for_each(|pool| self.in_flight.push(serial, pool));
        batch.clear();
        resources.clear_queued(stats);
        for load in self.pending_loads.drain(..) {
            load.timeline.mark_submitted(load.serial);
            stats.record(Label::NONE, load.summary);
        }
        stats.record(Label::NONE, Decision::Submitted { serial, reason: request.reason });
        Ok(())
    }

    /// Returns the reason why the library must submit before the engine next does, if there is one:
    /// a texture is out of the layout that the engine expects, or a barrier is still owed.
    pub fn submit_needed_by_engine(&self) -> Option<SubmitReason> {
        let barrier = self.raw_submit.deferred().is_urgent.then_some(SubmitReason::Barrier);
        (!self.textures_to_restore.is_empty()).then_some(SubmitReason::Layout).or(barrier)
    }

    /// Recycles the command pools of the submissions up to `completed`.
    pub fn retire(&mut self, completed: Serial) {
        while let Some(pool) = self.in_flight.pop_completed(completed) {
            self.pools.recycle(pool);
        }
    }

    /// Frees the command pools and the vectors that are kept for reuse.
    pub fn trim(&mut self) {
        self.pools.clear();
        self.release_scratch_lists();
    }

    /// Frees the vectors that recording and zero planning reuse from one submission to the next.
    pub fn release_scratch_lists(&mut self) {
        (self.scratch, self.zero_plan) = Default::default();
    }
}

/// Calls `vkQueueSubmit` with the recording's command buffers, followed by the pending loads'. The
/// submission signals `serial`, each loader's timeline, and the engine's semaphores and fence.
///
/// # Safety
/// `queue` is the device's queue and its lock is held. The resources are available to the GPU.
unsafe fn send(
    recording: &mut Recording<'_>,
    queue: vk::Queue,
    descriptor: Option<&SubmitDescriptor>,
    serial: Serial,
) -> Result<()> {
    let none = SubmitDescriptor::default();
    let descriptor = descriptor.unwrap_or(&none);
    let mut signals = SmallVec::<[_; 4]>::from_slice(&descriptor.signals);
    let mut signal_values = SmallVec::<[_; 4]>::from_slice(&descriptor.signal_values);
    signals.push(recording.submitter.timeline.semaphore);
    signal_values.push(serial);
    for load in &recording.submitter.pending_loads {
        recording.scratch.order.push(load.commands);
        signals.push(load.timeline.semaphore);
        signal_values.push(load.serial);
    }
    let mut values = vk::TimelineSemaphoreSubmitInfo::default()
        .wait_semaphore_values(&descriptor.wait_values)
        .signal_semaphore_values(&signal_values);
    let info = vk::SubmitInfo::default()
        .wait_semaphores(&descriptor.waits)
        .wait_dst_stage_mask(&descriptor.wait_stages)
        .command_buffers(&recording.scratch.order)
        .signal_semaphores(&signals)
        .push_next(&mut values);
    // SAFETY: the contract covers the queue, and our command buffers are ended. The engine's
    // command buffers, semaphores and fence came in through `unsafe` calls that vouch for them.
    unsafe { recording.gpu().submit(queue, info, descriptor.fence) }
}
