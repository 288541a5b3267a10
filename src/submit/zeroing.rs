//! Lazy zeroing of the bytes and texels that a submission uses before anything has written them.
//!
//! WebGPU's resources start as zeros, but nothing is cleared when one is created. Instead each
//! submit makes a [`ZeroPlan`] of the never-written parts that its commands use. No earlier command
//! can have touched those parts, so all the zeroing goes at the start of the submission, with no
//! barrier within it.
//!
//! A buffer is zeroed by `vkCmdFillBuffer`, and a texture by `vkCmdClearColorImage`. Many small
//! gaps, and texels that cannot be cleared, are copied from [`Zeros`] instead.

use ash::vk;

use super::commands::{BufferUse, CommandList, TextureUse};
use super::recording::Recording;
use crate::error::Result;
use crate::memory::BufferOffset;
use crate::resources::{BufferId, Resources, TextureId};
use crate::stats::Decision;
use crate::texels::TexelBox;
use crate::upload::CopyBatch;
use crate::util::{Label, Range, WORD, align_outward};

/// The most gaps that get a fill command each. With more, the small gaps become regions of a copy
/// from zeros, which takes far fewer commands.
const MOST_FILLS: usize = 16;
/// The most zeros to ask for, unless one row of texels is longer. A larger gap gets a fill, since
/// the cost of one more command is small beside that of so many bytes.
const MAX_ZEROS_SIZE: u64 = 256 << 10;

/// Memory full of zeros, for the GPU to copy from. It is empty if none could be allocated.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Zeros {
    pub address: BufferOffset,
    pub size: u64,
}

/// How many bytes of [`Zeros`] a submission needs.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ZerosNeeded {
    /// The size with which the zeroing takes the fewest commands and regions.
    pub wanted: u64,
    /// The size without which the zeroing cannot be recorded: the longest row of texels to copy.
    pub least: u64,
}

/// What one submission has to zero.
///
/// Planning marks everything that the submission uses as written, so that a second use of the same
/// bytes zeroes nothing. If the submission is not made, [`undo`](Self::undo) takes the marks back.
#[derive(Debug, Default)]
pub(super) struct ZeroPlan {
    /// The ranges of buffers to zero.
    pub gaps: Vec<(BufferId, Range)>,
    /// The rows of textures to zero.
    pub unwritten_rows: Vec<TextureUse>,
    /// The ranges of buffers that planning marked as written, whether they will be zeroed or
    /// overwritten.
    marked_bytes: Vec<(BufferId, Range)>,
    /// The rows of textures that planning marked in the same way.
    marked_rows: Vec<(TextureId, Range)>,
}

impl ZeroPlan {
    /// Plans the zeroing for the queued writes and `lists`, replacing the last plan. Returns how
    /// many bytes of zeros the plan needs to copy from.
    pub fn make(
        &mut self,
        resources: &mut Resources,
        batch: &CopyBatch,
        lists: &[CommandList],
    ) -> ZerosNeeded {
        self.gaps.clear();
        self.unwritten_rows.clear();
        self.marked_bytes.clear();
        self.marked_rows.clear();
        // Writes of whole subresources are marked first, so that a write to part of one of them
        // needs no clear either.
        for overwrites in [true, false] {
            for write in batch.textures.iter().filter(|write| write.overwrites == overwrites) {
                let used = TextureUse::transfer_to(write.texture, write.texels.rows());
                self.add_texture_use(resources, &TextureUse { overwrites, ..used });
            }
        }
        for command in lists.iter().flat_map(CommandList::commands) {
            command.buffers.iter().for_each(|used| self.add_buffer_use(resources, used));
            command.textures.iter().for_each(|used| self.add_texture_use(resources, used));
        }

        let sizes = self.gaps.iter().map(|(_, gap)| gap.end - gap.start);
        let wanted =
            sizes.filter(|&size| self.gaps.len() > MOST_FILLS && size <= MAX_ZEROS_SIZE).max();
        // A buffer can always be filled instead, but a texture that cannot be cleared needs at
        // least one row of zeros.
        let mut needed = ZerosNeeded { wanted: wanted.unwrap_or(0), least: 0 };
        for TextureUse { id, rows, .. } in &self.unwritten_rows {
            let texture = resources.texture(*id);
            let boxes = texture.shape.boxes(rows.clone());
            for texels in boxes.filter(|texels| !is_cleared(texels, texture.can_clear())) {
                needed.least = needed.least.max(texels.row_size());
                needed.wanted =
                    needed.wanted.max(texels.tight_size().min(MAX_ZEROS_SIZE)).max(needed.least);
            }
        }
        needed
    }

    /// Takes back the marks that [`make`](Self::make) set, so that those parts are unwritten again.
    pub fn undo(&mut self, resources: &mut Resources) {
        self.marked_bytes
            .drain(..)
            .for_each(|(id, range)| resources.buffer(id).unmark_written(range));
        self.marked_rows
            .drain(..)
            .for_each(|(id, rows)| resources.texture(id).unwritten.insert(rows));
    }

    /// Marks the range of a use as written, and plans to zero its gaps unless the use overwrites
    /// them.
    fn add_buffer_use(&mut self, resources: &mut Resources, used: &BufferUse) {
        if used.range.is_empty() {
            return;
        }
        // A texel copy can end inside a word, and then the rest of that word must be zero.
        let words = align_outward(&used.range, WORD);
        let needs_zeros = !used.overwrites || words != used.range;
        let buffer = resources.buffer(used.id);
        buffer.for_each_gap(&words, |gap| {
            self.marked_bytes.push((used.id, gap.clone()));
            self.gaps.extend(needs_zeros.then_some((used.id, gap)));
        });
        buffer.mark_written(words);
    }

    /// Marks the rows of a use as written. Unless the use overwrites them, this extends to the
    /// whole of each subresource that they touch, and plans to zero the rows that were never
    /// written.
    fn add_texture_use(&mut self, resources: &mut Resources, used: &TextureUse) {
        let (id, texture) = (used.id, resources.texture(used.id));
        if texture.unwritten.range_count() == 0 {
            return;
        }
        let rows = &used.rows;
        let rows = if used.overwrites { rows.clone() } else { texture.shape.align_outward(rows) };
        for gap in texture.unwritten.overlapping(&rows) {
            let gap = gap.start.max(rows.start)..gap.end.min(rows.end);
            self.marked_rows.push((id, gap.clone()));
            self.unwritten_rows
                .extend((!used.overwrites).then(|| TextureUse::transfer_to(id, gap)));
        }
        texture.unwritten.remove(&rows);
    }
}

impl Recording<'_> {
    /// Records the fills, clears and copies of the plan.
    pub fn record_zeroing(&mut self) -> Result<()> {
        let ZeroPlan { gaps, unwritten_rows, .. } = self.zero_plan;
        let mut copies = std::mem::take(&mut self.scratch.zero_copies);
        for (id, gap) in gaps {
            let (buffer, offset, size) =
                (self.resources.buffer(*id), gap.start, gap.end - gap.start);
            self.stats.record(&buffer.label, Decision::ZeroedOnGpu { offset, size });
            if gaps.len() > MOST_FILLS && size <= self.zeros.size {
                copies.push(self.zeros.address, buffer.location.gpu.plus(offset), size);
            } else {
                self.fill(*id, gap)?;
            }
        }
        let (mut regions, mut commands) = self.copy_regions(copies.resolve())?;
        self.scratch.zero_copies = copies;

        for TextureUse { id, rows, .. } in unwritten_rows {
            let copied = self.zero_rows(*id, rows.clone())?;
            (regions, commands) = (regions + copied, commands + u64::from(copied > 0));
        }
        if commands > 0 {
            self.stats.record(Label::NONE, Decision::ZerosCopied { regions, commands });
        }
        Ok(())
    }

    /// Zeroes rows of a texture, with at most one clear and one copy command. Returns how many
    /// regions the copy has.
    fn zero_rows(&mut self, id: TextureId, rows: Range) -> Result<u64> {
        let (commands, texture) = (self.command_buffer()?, self.resources.texture(id));
        let (image, can_clear) = (texture.image, texture.can_clear());
        let (cleared, copied): (Vec<_>, Vec<_>) =
            texture.shape.boxes(rows).partition(|texels| is_cleared(texels, can_clear));
        for texels in cleared.iter().chain(&copied) {
            let zeroed = |layer| Decision::TextureZeroed { mip_level: texels.mip_level, layer };
            texels.layers().for_each(|layer| self.stats.record(&texture.label, zeroed(layer)));
        }

        if !cleared.is_empty() {
            let ranges: Vec<_> = cleared.iter().map(TexelBox::subresources).collect();
            let (layout, zero) = (vk::ImageLayout::TRANSFER_DST_OPTIMAL, Default::default());
            // SAFETY: the format can be cleared, only a transfer destination has unwritten rows,
            // and the last barrier left the image in this layout.
            unsafe {
                self.gpu().device.cmd_clear_color_image(commands, image, layout, &zero, &ranges)
            };
        }
        if copied.is_empty() {
            return Ok(0);
        }
        let Zeros { address, size } = self.zeros;
        // Every region reads the same zeros, so each has only as many rows as the zeros can hold.
        let parts = copied.into_iter().flat_map(|texels| {
            let (count, at_once) = (texels.row_count(), size / texels.row_size());
            let starts = (0..count).step_by(at_once as usize);
            starts.flat_map(move |first| texels.split(first..count.min(first + at_once)))
        });
        let regions = parts.map(|part| part.tight_region().buffer_offset(address.offset));
        self.copy_to_texture(address.buffer, id, regions)
    }
}

/// Whether a box is zeroed by a clear, and not by a copy. A clear covers whole subresources, and a
/// write of a whole subresource that stopped part way leaves only some of its rows unwritten.
fn is_cleared(texels: &TexelBox, can_clear: bool) -> bool {
    can_clear && texels.covers_its_subresources()
}
