//! The start of a submission: lazy zeroing, and the queued writes.

use ash::vk;

use super::{Recording, Undo};
use crate::error::Result;
use crate::label::Label;
use crate::record::{BarrierReason, Decision};
use crate::state::CommandList;
use crate::track::{Scope, Written, round_out};

impl Recording<'_> {
    /// Finds the bytes that the lists use before anything has written them.
    ///
    /// No earlier command can have touched such bytes, so all their fills can go first.
    pub(super) fn plan_fills(&mut self, lists: &[CommandList]) {
        let uses = lists.iter().flat_map(CommandList::steps).flat_map(|step| step.buffers);
        for used in uses.filter(|used| !used.range.is_empty()) {
            // A texel copy can end inside a word, and then the rest of that word must be zero.
            let words = round_out(&used.range, Written::WORD);
            let needs_zeros = !used.overwrites || words != used.range;
            let written = &mut self.state.buffers[used.id].written;
            written.for_each_gap(&words, |gap| {
                self.scratch.undo.push(Undo::BufferWritten(used.id, gap.clone()));
                if needs_zeros {
                    self.scratch.fills.push((used.id, gap));
                }
            });
            written.mark(words);
        }
    }

    pub(super) fn record_uploads(&mut self) -> Result<()> {
        // The barrier is decided for all of them before any is noted, so that they share it.
        let (destinations, fills) =
            (self.state.queued.destinations.len(), self.scratch.fills.len());
        let write = |this: &Self, index: usize| match index.checked_sub(destinations) {
            Some(fill) => this.scratch.fills[fill].clone(),
            None => (this.state.queued.destinations[index], 0..u64::MAX),
        };
        let conflict = (0..destinations + fills).any(|index| {
            let (id, range) = write(self, index);
            self.needs_barrier(id, &range, Scope::TRANSFER_WRITE)
        });
        if conflict {
            self.barrier(BarrierReason::Hazard)?;
        }
        for index in 0..destinations + fills {
            let (id, range) = write(self, index);
            self.note_use(id, range.clone(), Scope::TRANSFER_WRITE, false);
            if index < destinations {
                self.mark_for_debug_tools(id)?;
            } else {
                self.fill(
                    id,
                    &range,
                    Decision::ZeroedOnGpu { offset: range.start, size: range.end - range.start },
                )?;
            }
        }
        self.copy_queued_writes()
    }

    fn copy_queued_writes(&mut self) -> Result<()> {
        let writes = self.state.queued.writes.writes();
        if writes == 0 {
            return Ok(());
        }
        let command_buffer = self.commands()?;
        let state = &mut *self.state;
        let (mut commands, mut regions) = (0, 0);
        for command in state.queued.writes.resolve() {
            let (from, to) = (
                state.memory.start_of(command[0].from.block),
                state.memory.start_of(command[0].to.block),
            );
            self.scratch.regions.clear();
            self.scratch.regions.extend(command.iter().map(|region| vk::BufferCopy {
                src_offset: region.from.offset,
                dst_offset: region.to.offset,
                size: region.len,
            }));
            // SAFETY: `resolve` gives regions that are not empty and do not overlap.
            unsafe {
                state.gpu.device.cmd_copy_buffer(
                    command_buffer,
                    from.buffer,
                    to.buffer,
                    &self.scratch.regions,
                )
            };
            if to.host.is_some() {
                self.closing_barrier = Some(BarrierReason::Host);
            }
            commands += 1;
            regions += command.len() as u64;
        }
        state.record.note(Label::NONE, Decision::WritesCopied { writes, regions, commands });
        Ok(())
    }
}
