//! Submitting: the queued writes first, then any command buffers, and for `submit_raw` the engine's own.
//!
//! A submit holds both locks while the [`Submitter`](crate::submit::Submitter) records the commands and
//! calls `vkQueueSubmit`. Before it records anything, it looks for what is [`MissingPrerequisite`], and gets that
//! with the locks released. Only `submit_raw` keeps the queue's lock from start to end.

use std::sync::Arc;

use ash::vk;
use parking_lot::ReentrantMutexGuard;
use smallvec::SmallVec;

use super::allocate::{StagingGuard, WaitMode};
use super::create::{BufferInner, TextureInner};
use super::device::{DeviceInner, DeviceState, StateGuard};
use super::push::OpenFrame;
use crate::error::{Error, Result, ensure, error, in_call};
use crate::memory::{Allocation, AllocationRequest, ResourceKind};
use crate::resources::{BufferId, BufferState, TextureState};
use crate::stats::{Decision, SubmitReason};
use crate::submit::{
    BufferUse, CommandList, Op, ScatterDispatches, SubmitInputs, SubmitRequest, TextureUse, Zeros,
    ZerosNeeded,
};
use crate::sync::{Completion, Deadline, Serial, wake_each};
use crate::types::{Purpose, SubmitDescriptor};
use crate::upload::{
    SCATTER_FROM, ScatterLimits, ScatterPlan, ScatterShader, StagingAllocation, StagingKind,
    StagingRequest, Uploader,
};
use crate::util::Label;
use crate::vulkan::{CommandPool, Gpu, HostPtr, ScatterPipeline};

/// What an encoder has recorded, and everything that must stay alive until it is submitted.
pub(crate) struct EncodedCommands {
    pub list: CommandList,
    pub buffers: Vec<Arc<BufferInner>>,
    pub textures: Vec<Arc<TextureInner>>,
    /// The data of the encoder's own writes.
    pub staging: Vec<StagingGuard>,
    pub frames: Vec<OpenFrame>,
    /// The resources that are always in use once these commands have been submitted.
    pub always_buffers: Vec<BufferUse>,
    pub always_textures: Vec<TextureUse>,
    /// The completions of the encoder's reads. Those that are still here at the drop are aborted.
    pub reads: Vec<Arc<Completion>>,
    pub raw_handles: Vec<RawHandleGuard>,
    pub device: Arc<DeviceInner>,
}

/// Keeps a raw handle valid while the engine records commands with it, even through `destroy`.
pub(crate) enum RawHandleGuard {
    Buffer(Arc<BufferInner>),
    Texture(Arc<TextureInner>),
}

/// Ends a `submit_raw` whose closure has panicked. If no closure was running, this does nothing.
struct RawSubmitGuard<'a>(&'a DeviceInner);

/// Something that a submit needs before it records, and cannot get while it holds the locks.
enum MissingPrerequisite {
    /// The end of another thread's host copy on this buffer.
    EndOfHostCopy(BufferId),
    ScatterTable,
    Zeros(ZerosNeeded),
}

/// The memory that one submit may need beside its commands. It is freed when that submit finishes.
#[derive(Default)]
struct SubmitScratch {
    /// Staging for the scatter shader's table of regions.
    scatter_table: Option<StagingAllocation>,
    has_tried_scatter: bool,
    /// Zeros to copy from. This is `None` until the submit has tried to allocate them.
    zeros: Option<Zeros>,
    zero_allocations: Vec<Allocation>,
}

impl DeviceInner {
    /// Submits the queued writes and then `commands`. `for_engine` is what `submit_raw` declared for
    /// the engine's submits that follow.
    pub fn submit_commands(
        &self,
        commands: &mut [EncodedCommands],
        descriptor: Option<&SubmitDescriptor>,
        for_engine: Option<CommandList>,
    ) -> Result<Serial> {
        let is_ours = |it: &EncodedCommands| std::ptr::eq(&*it.device, self);
        ensure!(
            commands.iter().all(is_ours),
            Validation,
            "a command buffer belongs to another device"
        );
        let is_raw = for_engine.is_some();
        let mut lists = SmallVec::<[_; 2]>::new();
        for commands in &mut *commands {
            commands.staging.iter_mut().for_each(|staging| staging.is_in_flight = true);
            commands.frames.iter_mut().for_each(OpenFrame::close);
            lists.push(std::mem::take(&mut commands.list));
        }
        lists.extend(take_always_in_use(commands).into_iter().chain(for_engine));
        let request =
            SubmitRequest { descriptor, ..SubmitRequest::new(&mut lists, SubmitReason::Requested) };
        let serial = self.submit(request, self.stall_deadline())?;

        // The engine's submits may read the frames too, and only the next serial covers those.
        let frames = commands.iter_mut().flat_map(|it| &mut it.frames);
        frames.for_each(|frame| frame.serial = serial + u64::from(is_raw));
        let reads = commands.iter_mut().flat_map(|it| it.reads.drain(..));
        wake_each(reads.filter_map(|read| read.set_serial(serial)));
        Ok(serial)
    }

    /// Runs the engine's own `submit` between the library's work, all under the queue's lock.
    ///
    /// - **Before**, one submit of the library's has the queued writes, `commands`, and the zeroing,
    ///   layout changes and barrier that the `declared` uses need.
    /// - **After**, there is usually nothing. The library's next submit has the closing barrier, and its
    ///   serial marks the end of the declared uses. `submit/raw_submit.rs` has the states.
    pub fn submit_raw<R>(
        &self,
        commands: EncodedCommands,
        declared: CommandList,
        submit: impl FnOnce(vk::Queue) -> R,
    ) -> Result<R> {
        let queue = in_call!(("submit_raw"), {
            let queue = self.lock_queue_to_submit(SubmitReason::Requested, Deadline::NEVER)?;
            self.check_no_raw_submit().map(|()| queue)
        })?;
        let unwind_guard = RawSubmitGuard(self);
        in_call!(("submit_raw"), self.submit_commands(&mut [commands], None, Some(declared)))?;
        let result = submit(*queue);
        std::mem::forget(unwind_guard);
        in_call!(("submit_raw, after the closure had run"), self.end_raw_submit())?;
        Ok(result)
    }

    /// Notes that `submit_raw`'s closure has ended. The engine's next plain submit may come with no
    /// warning, so any barrier or layout change that it needs is submitted now.
    fn end_raw_submit(&self) -> Result<()> {
        let mut state = self.lock_even_if_lost();
        let was_running = state.submitter.raw_submit.closure_ended();
        let reason = state.submitter.submit_needed_by_engine().filter(|_| was_running);
        drop(state);
        reason.map_or(Ok(()), |reason| {
            self.submit_queued_writes(reason, self.stall_deadline()).map(drop)
        })
    }

    /// Refuses a call from inside `submit_raw`. The caller holds the queue's lock.
    pub(super) fn check_no_raw_submit(&self) -> Result<()> {
        self.lock_even_if_lost().submitter.raw_submit.check_not_running()
    }

    /// Submits the queued writes, if there are any.
    pub fn submit_queued_writes(&self, reason: SubmitReason, deadline: Deadline) -> Result<Serial> {
        self.submit(SubmitRequest::new(&mut [], reason), deadline)
    }

    /// Like `submit_queued_writes`, for a caller that can go on without it. After a failure the
    /// writes stay queued, and the next submit tries them again.
    pub(super) fn submit_if_possible(&self, reason: SubmitReason, deadline: Deadline) {
        let request =
            SubmitRequest { reports_errors: false, ..SubmitRequest::new(&mut [], reason) };
        let _ = self.submit(request, deadline);
    }

    /// Submits the queued writes and the request, and returns the serial that covers them.
    /// `deadline` limits the waits for other threads.
    pub fn submit(&self, mut request: SubmitRequest<'_>, deadline: Deadline) -> Result<Serial> {
        span!("submit", reason = %request.reason);
        let mut scratch = SubmitScratch::default();
        let mut submitted = self.try_submit(&mut request, &mut scratch, deadline);
        // A command buffer takes memory too, and idle blocks may be in its way.
        if submitted.as_ref().is_err_and(Error::is_out_of_memory) {
            submitted =
                self.trim().and_then(|()| self.try_submit(&mut request, &mut scratch, deadline));
        }
        if scratch.scatter_table.is_some() || !scratch.zero_allocations.is_empty() {
            let (mut state, serial) = (self.lock_even_if_lost(), self.timeline.submitted());
            scratch
                .zero_allocations
                .into_iter()
                .for_each(|it| state.resources.free_after(it, serial));
            scratch.scatter_table.into_iter().for_each(|it| state.free_staging(it, serial));
        }
        submitted
    }

    fn try_submit(
        &self,
        request: &mut SubmitRequest<'_>,
        scratch: &mut SubmitScratch,
        deadline: Deadline,
    ) -> Result<Serial> {
        let (mut _guard, mut copy_deadline) = (None, None);
        // Anything may change while the locks are released, so the checks then start again.
        loop {
            let queue = self.lock_queue_to_submit(request.reason, deadline)?;
            // This comes after the queue's lock, so that the lock's holder can close the device.
            _guard = Some(self.gpu.keep_open()?);
            let mut state = self.lock()?;
            // SAFETY: the queue is locked, and `submit` keeps the scratch until the work is done.
            let missing = unsafe { state.submit_unless_missing(*queue, request, scratch) };
            drop(queue);
            match missing? {
                Some(MissingPrerequisite::EndOfHostCopy(id)) => {
                    // The wait for the queue's lock may have had no limit, so this one starts afresh.
                    let limit =
                        copy_deadline.get_or_insert_with(|| Deadline::after(deadline.timeout));
                    state.wait_for_host_copy(id, *limit)?;
                }
                Some(MissingPrerequisite::ScatterTable) => {
                    scratch.scatter_table = state.reserve_scatter_table(request.reports_errors);
                    scratch.has_tried_scatter = true;
                }
                Some(MissingPrerequisite::Zeros(needed)) => {
                    state.allocate_zeros(needed, scratch)?
                }
                None => {
                    if request.reason == SubmitReason::Requested {
                        state.memory.count_submit();
                        state.submitter.note_program_submit();
                    }
                    state.evict_idle_blocks();
                    return Ok(self.timeline.submitted());
                }
            }
        }
    }

    /// Takes the queue's lock, unless the device is lost or closed first. A submit that the program
    /// asked for waits its turn for as long as that takes. One that the library needs has a limit.
    fn lock_queue_to_submit(
        &self,
        reason: SubmitReason,
        deadline: Deadline,
    ) -> Result<ReentrantMutexGuard<'_, vk::Queue>> {
        let deadline = if reason == SubmitReason::Requested { Deadline::NEVER } else { deadline };
        self.lock_queue(deadline, || {
            self.timeline.probe_for_loss();
            self.gpu.check_not_lost()
        })
    }

    /// An empty command pool, for an encoder's raw commands.
    pub fn take_command_pool(&self) -> Result<CommandPool> {
        self.lock()?.submitter.pools.take()
    }
}

impl StateGuard<'_> {
    /// Checks the request, and submits it with the queued writes. If it needs something first, returns
    /// that instead. With nothing to do, this makes no call to `vkQueueSubmit`.
    ///
    /// # Safety
    /// `queue` is the device's, and its lock is held. The scratch is kept until the work is done.
    unsafe fn submit_unless_missing(
        &mut self,
        queue: vk::Queue,
        request: &mut SubmitRequest,
        scratch: &SubmitScratch,
    ) -> Result<Option<MissingPrerequisite>> {
        let device = self.device;
        self.submitter.raw_submit.check_not_running()?;
        if let Some(busy) = request.check(&mut self.resources)? {
            return Ok(Some(MissingPrerequisite::EndOfHostCopy(busy)));
        }
        self.reclaim()?;
        if !scratch.has_tried_scatter && self.is_worth_scattering() {
            return Ok(Some(MissingPrerequisite::ScatterTable));
        }
        let table = scratch.scatter_table.as_ref().filter(|it| self.plan_scatter(it, &device.gpu));
        let DeviceState { resources, uploader, submitter, memory } = &mut **self;
        uploader.staging.close_chunk(memory);
        memory.flush()?;
        if request.is_empty() && !device.timeline.is_next_submit_required() {
            return Ok(None);
        }
        let (batch, stats) = (&mut uploader.batch, &mut memory.stats);
        if let Some(needed) = submitter.plan_zeroing(request, resources, batch, scratch.zeros) {
            return Ok(Some(MissingPrerequisite::Zeros(needed)));
        }

        let dispatches = table.zip(uploader.shader.pipeline()).map(|(table, pipeline)| {
            ScatterDispatches { plan: &uploader.scatter, table: table.location().gpu, pipeline }
        });
        let inputs =
            SubmitInputs { resources, batch, stats, zeros: scratch.zeros.unwrap_or_default() };
        // SAFETY: by the contract. The request was checked and planned, and memory was flushed, under
        // this same lock.
        unsafe { submitter.submit(queue, request, inputs, dispatches) }.map(|()| None)
    }

    /// Gets staging for the scatter shader's table of regions. Scattering only saves time, so on any
    /// failure the writes are copied.
    ///
    /// Compiling the shader can take tens of milliseconds, and is done only if `may_compile`.
    fn reserve_scatter_table(&mut self, may_compile: bool) -> Option<StagingAllocation> {
        let gpu = &self.device.gpu;
        if matches!(self.uploader.shader, ScatterShader::NotMade) && may_compile {
            self.uploader.shader = ScatterShader::Unavailable;
            match self.unlocked(|| ScatterPipeline::new(gpu.clone())) {
                Ok(pipeline) => self.uploader.shader = ScatterShader::Made(pipeline),
                Err(error) => {
                    self.note_event(Label::NONE, Decision::ScatterFailed { error: error.kind() })
                }
            }
        }
        self.uploader.shader.pipeline()?;
        let len = ScatterPlan::table_size(self.uploader.batch.buffers.len().max(1));
        let (align, kind) =
            (gpu.limits.storage_alignment, StagingKind::Write { total_limit: u64::MAX });
        self.try_allocate_staging(StagingRequest { len, unit: len, align, kind }, |_| false).ok()?
    }

    /// Allocates zeros for the GPU to copy from.
    ///
    /// This submit may be the one that frees memory for a waiting call, so it cannot wait for any. If
    /// there is none, room in the staging blocks will do, so that the queued writes can still go.
    fn allocate_zeros(&mut self, needed: ZerosNeeded, scratch: &mut SubmitScratch) -> Result<()> {
        let (align, purpose) = (HostPtr::ALIGN as u64, Purpose::MappableBuffer);
        let request = AllocationRequest::buffer(needed.wanted, align, purpose, Label::NONE);
        scratch.zeros = Some(Zeros::default());
        let allocation = match self.allocate(&request, WaitMode::DontWait) {
            Err(error) if error.is_out_of_memory() && needed.least == 0 => return Ok(()),
            Err(error) if error.is_out_of_memory() => {
                let kind = ResourceKind::Staging { block: self.device.cap.block };
                let request = AllocationRequest {
                    unit: needed.least,
                    purpose: Purpose::Staging,
                    kind,
                    ..request
                };
                self.memory.suballocate_in_any_type(&request).ok_or(error)?
            }
            allocation => allocation?,
        };
        let (location, size) = (*allocation.location(), allocation.size());
        if let Some(host) = location.host {
            // SAFETY: the allocation is new, and so ours alone.
            self.unlocked(|| unsafe { host.zero(size) });
        }
        self.finish_host_write(&location, size);
        scratch.zeros = Some(Zeros { address: location.gpu, size });
        scratch.zero_allocations.push(allocation);
        Ok(())
    }
}

impl DeviceState {
    /// Whether so many separate writes are queued that the scatter shader may beat copy commands.
    fn is_worth_scattering(&self) -> bool {
        self.uploader.batch.buffers.len() >= SCATTER_FROM
            && !self.resources.has_write_to_imported_buffer()
            && !matches!(self.uploader.shader, ScatterShader::Unavailable)
    }

    /// Plans the scatter shader's dispatches, and writes their table. Returns whether there are any.
    fn plan_scatter(&mut self, table: &StagingAllocation, gpu: &Gpu) -> bool {
        // The engine's `VkBuffer` may not be one that a shader can write.
        if self.resources.has_write_to_imported_buffer() {
            return false;
        }
        let limits = ScatterLimits {
            // The shader also reads vectors of 16 bytes.
            alignment: gpu.limits.storage_alignment.max(16),
            range: gpu.limits.max_storage_range,
            regions: gpu.limits.max_work_groups.saturating_mul(ScatterPipeline::GROUP_SIZE)
                as usize,
        };
        let Uploader { batch, scatter, .. } = &mut self.uploader;
        scatter.plan(batch.buffers.resolve(), limits);
        let len = scatter.table().len() as u64;
        // Other threads may have queued more writes since the table was reserved.
        if len == 0 || len > table.len().min(limits.range) {
            return false;
        }
        // SAFETY: the table's staging is ours alone and long enough, and no submission has it yet.
        unsafe { table.host().write(scatter.table()) };
        self.finish_host_write(table.location(), len);
        true
    }
}

/// Makes one command, to come after all the others, of the uses that they declare to be for life.
fn take_always_in_use(commands: &mut [EncodedCommands]) -> Option<CommandList> {
    let buffers = Vec::from_iter(commands.iter_mut().flat_map(|it| it.always_buffers.drain(..)));
    let mut textures =
        Vec::from_iter(commands.iter_mut().flat_map(|it| it.always_textures.drain(..)));
    // A barrier can change an image's layout only once, so the last declaration's is taken.
    textures.sort_by_key(|used| used.id);
    textures.dedup_by(|later, kept| {
        if later.id == kept.id {
            *kept = TextureUse { scope: kept.scope.union(later.scope), ..later.clone() };
        }
        later.id == kept.id
    });
    (buffers.len() + textures.len() > 0).then(|| {
        let mut list = CommandList::default();
        list.push(Op::UseAlways, buffers, textures);
        list
    })
}

impl EncodedCommands {
    pub fn new(device: Arc<DeviceInner>) -> Self {
        Self {
            list: CommandList::default(),
            buffers: Vec::new(),
            textures: Vec::new(),
            staging: Vec::new(),
            frames: Vec::new(),
            always_buffers: Vec::new(),
            always_textures: Vec::new(),
            reads: Vec::new(),
            raw_handles: Vec::new(),
            device,
        }
    }
}

impl Drop for EncodedCommands {
    fn drop(&mut self) {
        let aborted = || error!(Aborted, "its commands were dropped, or their submit failed");
        wake_each(self.reads.iter().filter_map(|read| read.abort(aborted())));
    }
}

impl Drop for RawHandleGuard {
    fn drop(&mut self) {
        match self {
            Self::Buffer(buffer) => buffer.update(BufferState::unpin),
            Self::Texture(texture) => texture.update(TextureState::unpin),
        }
    }
}

impl Drop for RawSubmitGuard<'_> {
    fn drop(&mut self) {
        // An error has nowhere to go. The next submit does what this cannot.
        let _ = self.0.end_raw_submit();
    }
}
