//! Turns the queued writes and the command lists into Vulkan commands.
//!
//! A submission runs in this order:
//! 1. fills for never-written bytes that any of its commands will use, and the queued writes. They
//!    are all disjoint, so they need at most one barrier before them and none between them;
//! 2. the queued texture writes, then each list's steps, with a barrier wherever two conflict;
//! 3. a barrier to the host, if the GPU wrote memory that the CPU can see.
//!
//! All the handles used here are kept alive until the submission's serial completes, and every
//! range was validated when its command was made. The `SAFETY` notes rely on both.

mod barriers;
mod images;
mod uploads;

use ash::vk;
use smallvec::SmallVec;

use super::commands::Step;
use super::{BufferId, CommandList, Op, Semaphores, State, TextureId};
use crate::error::Result;
use crate::label::Label;
use crate::record::{BarrierReason, Decision};
use crate::track::{Range, Serial};
use crate::vulkan::Recorder;

/// Lists that are reused from one submission to the next.
#[derive(Default)]
pub(super) struct Scratch {
    /// The library's command buffers and the engine's, in the order that they run.
    order: Vec<vk::CommandBuffer>,
    regions: Vec<vk::BufferCopy>,
    transitions: Vec<vk::ImageMemoryBarrier<'static>>,
    fills: Vec<(BufferId, Range)>,
    undo: Vec<Undo>,
    text: Vec<u8>,
}

/// A change that recording made ahead of time, in case the driver refuses the submission.
enum Undo {
    BufferWritten(BufferId, Range),
    TextureWritten(TextureId, Range),
    Layout(TextureId, vk::ImageLayout),
}

pub(super) struct Recording<'a> {
    state: &'a mut State,
    serial: Serial,
    scratch: Scratch,
    recorder: Recorder,
    /// The command buffer being recorded. The engine's commands come between two of ours.
    open: Option<vk::CommandBuffer>,
    /// Why the submission must end with a barrier, if it must.
    closing_barrier: Option<BarrierReason>,
}

impl<'a> Recording<'a> {
    pub fn new(state: &'a mut State, serial: Serial) -> Result<Self> {
        let recorder = state.take_recorder()?;
        let scratch = std::mem::take(&mut state.scratch);
        Ok(Self { state, serial, scratch, recorder, open: None, closing_barrier: None })
    }

    pub fn record(&mut self, lists: &[CommandList], hands_over_to_engine: bool) -> Result<()> {
        self.closing_barrier = hands_over_to_engine.then_some(BarrierReason::Engine);
        self.assume_engine_used_bindless();
        self.plan_fills(lists);
        self.record_uploads()?;

        let texture_writes = std::mem::take(&mut self.state.queued.texture_writes);
        let mut steps = texture_writes.steps().chain(lists.iter().flat_map(CommandList::steps));
        let recorded = steps.try_for_each(|step| self.record_step(step));
        drop(steps);
        self.state.queued.texture_writes = texture_writes;
        recorded?;

        if let Some(reason) = self.closing_barrier {
            self.barrier(reason)?;
        }
        self.close()
    }

    /// # Safety
    /// `queue` is the device's queue and its lock is held. The resources are available to the GPU.
    pub unsafe fn send(&mut self, queue: vk::Queue, engine: &Semaphores<'_>) -> Result<()> {
        let mut signals = SmallVec::<[_; 4]>::from_slice(engine.signals);
        let mut signal_values = SmallVec::<[_; 4]>::from_slice(engine.signal_values);
        signals.push(self.state.timeline.semaphore);
        signal_values.push(self.serial);
        let mut values = vk::TimelineSemaphoreSubmitInfo::default()
            .wait_semaphore_values(engine.wait_values)
            .signal_semaphore_values(&signal_values);
        let info = vk::SubmitInfo::default()
            .wait_semaphores(engine.waits)
            .wait_dst_stage_mask(engine.wait_stages)
            .command_buffers(&self.scratch.order)
            .signal_semaphores(&signals)
            .push_next(&mut values);
        let gpu = &self.state.gpu;
        // SAFETY: the contract covers the queue, and our command buffers are ended. The engine's
        // command buffers, semaphores and fence came in through `unsafe` calls that vouch for them.
        gpu.check("vkQueueSubmit", unsafe { gpu.device.queue_submit(queue, &[info], engine.fence) })
    }

    /// The driver has the submission: everything that it uses now waits for its serial.
    pub fn commit(self, lists: &[CommandList]) {
        let (buffers, serial) = (&mut self.state.buffers, self.serial);
        for used in lists.iter().flat_map(|list| &list.buffers) {
            let buffer = &mut buffers[used.id];
            buffer.host_use.awaited = false;
            // Even for an empty range: raw commands can bind that, and so use the `VkBuffer`.
            buffer.last_use = serial;
            if used.scope.writes && !used.range.is_empty() {
                buffer.gpu_writes(&used.range, serial);
            }
        }
        for (id, range) in &self.scratch.fills {
            buffers[*id].gpu_writes(range, serial);
        }
        for used in lists.iter().flat_map(|list| &list.textures) {
            self.state.textures[used.id].last_use = serial;
        }
        let (state, recorder) = self.finish();
        state.in_flight.push_back((serial, recorder));
    }

    pub fn roll_back(mut self) {
        let state = &mut *self.state;
        for change in self.scratch.undo.drain(..).rev() {
            match change {
                Undo::BufferWritten(id, range) => state.buffers[id].written.unmark(range),
                Undo::TextureWritten(id, range) => state.textures[id].written.remove(&range),
                Undo::Layout(id, layout) => state.textures[id].layout = layout,
            }
        }
        // The tracker has seen barriers that will never run.
        state.hazards.assume_anything();
        let (state, recorder) = self.finish();
        state.keep_recorder(recorder);
    }

    fn finish(self) -> (&'a mut State, Recorder) {
        let Self { state, mut scratch, recorder, .. } = self;
        scratch.order.clear();
        scratch.transitions.clear();
        scratch.fills.clear();
        scratch.undo.clear();
        state.scratch = scratch;
        (state, recorder)
    }

    fn record_step(&mut self, step: Step<'_>) -> Result<()> {
        step.textures.iter().try_for_each(|used| self.zero_texture(used))?;
        self.synchronize(step)?;
        step.buffers.iter().try_for_each(|used| self.mark_for_debug_tools(used.id))?;
        match *step.op {
            Op::Copy => self.copy_buffer(step),
            Op::Clear => {
                let (id, range) = (step.buffers[0].id, &step.buffers[0].range);
                self.fill(
                    id,
                    range,
                    Decision::Cleared { offset: range.start, size: range.end - range.start },
                )
            }
            Op::BufferToTexture(_) | Op::TextureToBuffer(_) | Op::StagingToTexture { .. } => {
                self.copy_texels(step)
            }
            Op::Raw(None) => Ok(()),
            Op::Raw(Some(commands)) => {
                self.close()?;
                self.scratch.order.push(commands);
                Ok(())
            }
        }
    }

    fn copy_buffer(&mut self, step: Step<'_>) -> Result<()> {
        let commands = self.commands()?;
        let state = &mut *self.state;
        let [from, to] =
            [0, 1].map(|i| state.buffers[step.buffers[i].id].place.at(step.buffers[i].range.start));
        let size = step.buffers[0].range.end - step.buffers[0].range.start;
        let region = vk::BufferCopy { src_offset: from.offset, dst_offset: to.offset, size };
        // SAFETY: the size is not zero, and two buffers never overlap, even in one `VkBuffer`.
        unsafe { state.gpu.device.cmd_copy_buffer(commands, from.buffer, to.buffer, &[region]) };
        state.record.note(Label::NONE, Decision::Copied { size });
        Ok(())
    }

    fn fill(&mut self, id: BufferId, range: &Range, why: Decision) -> Result<()> {
        let commands = self.commands()?;
        let buffer = &self.state.buffers[id];
        let place = buffer.place.at(range.start);
        // SAFETY: the range is whole words, and not empty.
        unsafe {
            self.state.gpu.device.cmd_fill_buffer(
                commands,
                place.buffer,
                place.offset,
                range.end - range.start,
                0,
            )
        };
        self.state.record.note(&buffer.label, why);
        Ok(())
    }

    /// Tells debug tools which part of a shared `VkBuffer` a label stands for.
    fn mark_for_debug_tools(&mut self, id: BufferId) -> Result<()> {
        use std::io::Write;
        let state = &*self.state;
        let wanted = state.options.debug_labels && state.gpu.debug_utils.is_some();
        let Some(buffer) =
            state.buffers.get(id).filter(|buffer| wanted && buffer.label.get().is_some())
        else {
            return Ok(());
        };
        let (start, text) = (buffer.place.offset, &mut self.scratch.text);
        text.clear();
        let _ = write!(
            text,
            "{} is bytes {start}..{} of VkBuffer {:?}\0",
            buffer.label,
            start + buffer.size,
            buffer.place.buffer
        );
        let commands = self.commands()?;
        if let (Some(debug_utils), Ok(text)) =
            (&self.state.gpu.debug_utils, std::ffi::CStr::from_bytes_until_nul(&self.scratch.text))
        {
            let label = vk::DebugUtilsLabelEXT::default().label_name(text);
            // SAFETY: the extension is enabled, and the command buffer is recording.
            unsafe { debug_utils.cmd_insert_debug_utils_label(commands, &label) };
        }
        Ok(())
    }

    /// The command buffer to record into, in the recording state.
    fn commands(&mut self) -> Result<vk::CommandBuffer> {
        match self.open {
            Some(commands) => Ok(commands),
            None => Ok(*self.open.insert(self.recorder.begin()?)),
        }
    }

    fn close(&mut self) -> Result<()> {
        if let Some(commands) = self.open.take() {
            // SAFETY: `commands()` began it, and the library starts no render pass or query.
            unsafe { self.recorder.end(commands) }?;
            self.scratch.order.push(commands);
        }
        Ok(())
    }
}
