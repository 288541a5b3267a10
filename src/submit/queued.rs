//! The start of a submission: all the queued writes, and all the zeroing, after one barrier.

use ash::vk;

use super::Zeros;
use super::barriers::RecordedBy;
use super::commands::TextureUse;
use super::dispatches::ScatterDispatches;
use super::recording::Recording;
use crate::error::Result;
use crate::resources::{AccessScope, RecentUses};
use crate::stats::Decision;
use crate::upload::{BufferRegion, CopyBatch, QueuedRegion};
use crate::util::{Label, bounding_range};

impl Recording<'_> {
    pub fn record_queued(
        &mut self,
        batch: &mut CopyBatch,
        zeros: Option<Zeros>,
        scattering: Option<ScatterDispatches<'_>>,
    ) -> Result<()> {
        let (texture_writes, boxes) = (batch.textures.writes(), batch.textures.resolve());
        let mut textures = std::mem::take(&mut self.scratch.queued_textures);
        textures.extend(
            boxes
                .iter()
                .map(|it| TextureUse::transfer_to(it.write.texture, it.write.texels.rows())),
        );
        textures.dedup_by(|next, last| {
            if last.id == next.id {
                last.rows = bounding_range(&last.rows, &next.rows);
            }
            last.id == next.id
        });
        self.scratch.queued_textures = textures;

        self.open_with_one_barrier(scattering.is_some())?;
        let for_engine = self.closing_barrier.for_engine;
        self.record_zeroing(zeros)?;
        let (regions, commands) = match scattering {
            Some(scattering) => self.copy_regions(scattering.plan.rest()),
            None => self.copy_regions(batch.buffers.resolve()),
        }?;
        if commands > 0 {
            let writes = batch.buffers.writes();
            self.stats.record(Label::NONE, Decision::WritesCopied { writes, regions, commands });
        }
        self.copy_boxes(boxes, texture_writes)?;
        scattering.map_or(Ok(()), |scattering| self.record_dispatches(scattering, for_engine))
    }

    /// Records each group of regions as a command. Returns how many regions and commands that was.
    pub fn copy_regions<'r>(
        &mut self,
        groups: impl Iterator<Item = &'r [BufferRegion]>,
    ) -> Result<(u64, u64)> {
        let (mut regions, mut commands) = (0, 0);
        for group in groups {
            let (recording, from, to) =
                (self.commands()?, group[0].from.buffer, group[0].to.buffer);
            self.scratch.regions.clear();
            self.scratch.regions.extend(group.iter().map(|region| vk::BufferCopy {
                src_offset: region.from.offset,
                dst_offset: region.to.offset,
                size: region.len,
            }));
            // SAFETY: `resolve` gives regions that are not empty and do not overlap.
            unsafe {
                self.gpu().device.cmd_copy_buffer(recording, from, to, &self.scratch.regions)
            };
            (regions, commands) = (regions + group.len() as u64, commands + 1);
        }
        Ok((regions, commands))
    }

    /// The barrier is decided for everything before any use is noted, so that they all share it.
    ///
    /// Dispatches are kept apart from all else, so with those no buffer's own uses need looking up.
    fn open_with_one_barrier(&mut self, scatters: bool) -> Result<()> {
        let mut queued = std::mem::take(&mut self.scratch.queued_buffers);
        let has_dropped_buffer = self.resources.list_queued_buffers(&mut queued);
        let (gaps, blank, textures) = (
            std::mem::take(&mut self.scratch.gaps),
            std::mem::take(&mut self.scratch.unwritten_rows),
            std::mem::take(&mut self.scratch.queued_textures),
        );
        let write = AccessScope::TRANSFER_WRITE;

        // A dropped buffer has no record. If it was in use, `HazardTracker::forget` has seen to that.
        let mut conflict = has_dropped_buffer
            && self.submitter.hazards.needs_barrier(&RecentUses::default(), &(0..1), write);
        conflict |= scatters && self.submitter.hazards.has_uses();
        let tracked = if scatters { &[] } else { &queued[..] };
        conflict |=
            tracked.iter().chain(&gaps).any(|(id, range)| self.needs_barrier(*id, range, write));
        blank.iter().chain(&textures).for_each(|used| conflict |= self.prepare_texture(used));
        let outcome = self
            .barrier_if(conflict)
            .and_then(|()| queued.iter().try_for_each(|(id, _)| self.mark_for_debug_tools(*id)));

        for (id, range) in tracked.iter().chain(&gaps) {
            self.note_use(*id, range.clone(), write, RecordedBy::Library);
        }
        if scatters {
            self.note_untracked_write();
            queued
                .iter()
                .for_each(|(id, _)| self.note_other_users(*id, write, RecordedBy::Library));
        }
        blank.iter().for_each(|used| self.note_texture_use(used, RecordedBy::Library));
        if has_dropped_buffer {
            // Whatever has its memory next must come after the write.
            self.note_untracked_write();
            self.closing_barrier.for_next_owner = true;
            self.closing_barrier.for_host |= self.resources.needs_host_barrier();
            // The engine's bytes can have a new handle already.
            if self.resources.has_write_to_imported_buffer() {
                self.submitter.hazards.owe_barrier();
            }
        }
        let scratch = &mut self.scratch;
        (scratch.queued_buffers, scratch.gaps) = (queued, gaps);
        (scratch.unwritten_rows, scratch.queued_textures) = (blank, textures);
        outcome
    }

    fn copy_boxes(&mut self, boxes: &[QueuedRegion], writes: u64) -> Result<()> {
        let textures = std::mem::take(&mut self.scratch.queued_textures);
        // Only a write to part of something that was just zeroed conflicts.
        let mut conflict = textures.iter().any(|used| self.prepare_texture(used));
        let mut commands = 0;
        for round in boxes.chunk_by(|a, b| a.round == b.round) {
            self.barrier_if(std::mem::replace(&mut conflict, true))?;
            let command = |entry: &QueuedRegion| (entry.write.from.buffer, entry.write.texture);
            for group in round.chunk_by(|a, b| command(a) == command(b)) {
                let (from, to) = command(&group[0]);
                let region = |it: &QueuedRegion| {
                    it.write.texels.tight_region().buffer_offset(it.write.from.offset)
                };
                self.copy_to_texture(from, to, group.iter().map(region))?;
                let rows = group
                    .iter()
                    .fold(0..0, |rows, it| bounding_range(&rows, &it.write.texels.rows()));
                self.note_texture_use(&TextureUse::transfer_to(to, rows), RecordedBy::Library);
                commands += 1;
            }
        }
        self.scratch.queued_textures = textures;
        if commands > 0 {
            let regions = boxes.len() as u64;
            self.stats.record(Label::NONE, Decision::WritesCopied { writes, regions, commands });
        }
        Ok(())
    }
}
