//! Lazy zeroing: the bytes and texels that a submission uses before anything has written them.
//!
//! No earlier command can have touched those, so all their zeroing goes first, with no barrier
//! within it.

use ash::vk;

use super::commands::{BufferUse, CommandList, TextureUse};
use super::recording::{Recording, Undo};
use super::{Zeros, ZerosNeeded};
use crate::error::Result;
use crate::resources::TextureId;
use crate::stats::Decision;
use crate::texels::TexelBox;
use crate::upload::CopyBatch;
use crate::util::{Label, Range, WORD, align_outward};

/// With more gaps than this, the small ones become regions of a copy from zeros, not a fill each.
const MOST_FILLS: usize = 16;
/// What a copy of zeros moves at a time. For more, a command of its own costs little beside it.
const ZEROS: u64 = 256 << 10;

impl Recording<'_> {
    /// Lists what needs zeroing, and marks all that is used as written. Returns how many bytes of
    /// zeros that has to copy from.
    pub fn plan_zeroing(&mut self, batch: &mut CopyBatch, lists: &[CommandList]) -> ZerosNeeded {
        // Whole levels go first, so that a later write to one of them saves the clear as well.
        for overwrites in [true, false] {
            for write in batch.textures.iter().filter(|write| write.overwrites == overwrites) {
                let used = TextureUse::transfer_to(write.texture, write.texels.rows());
                self.plan_texture(&TextureUse { overwrites, ..used });
            }
        }
        for command in lists.iter().flat_map(CommandList::commands) {
            command.buffers.iter().for_each(|used| self.plan_buffer(used));
            command.textures.iter().for_each(|used| self.plan_texture(used));
        }

        let gaps = &self.scratch.gaps;
        let sizes = gaps.iter().map(|(_, gap)| gap.end - gap.start);
        let wanted = sizes.filter(|&size| gaps.len() > MOST_FILLS && size <= ZEROS).max();
        // Gaps can always be filled, but a texture needs a row of zeros.
        let mut needed = ZerosNeeded { wanted: wanted.unwrap_or(0), least: 0 };
        for TextureUse { id, rows, .. } in &self.scratch.unwritten_rows {
            let texture = self.resources.texture(*id);
            let boxes = texture.shape().boxes(rows.clone());
            for texels in boxes.filter(|texels| !is_cleared(texels, texture.can_clear())) {
                needed.least = needed.least.max(texels.row_size());
                needed.wanted = needed.wanted.max(texels.tight_size().min(ZEROS)).max(needed.least);
            }
        }
        needed
    }

    /// `zeros` are what [`plan_zeroing`](Self::plan_zeroing) asked for.
    pub fn record_zeroing(&mut self, zeros: Option<Zeros>) -> Result<()> {
        let mut copies = std::mem::take(&mut self.scratch.zero_copies);
        for index in 0..self.scratch.gaps.len() {
            let (id, gap) = self.scratch.gaps[index].clone();
            let (offset, size) = (gap.start, gap.end - gap.start);
            match zeros.filter(|zeros| self.scratch.gaps.len() > MOST_FILLS && size <= zeros.size) {
                Some(zeros) => copies.push(
                    zeros.address,
                    self.resources.buffer(id).location().gpu.plus(offset),
                    size,
                ),
                None => self.fill(id, &gap)?,
            }
            self.stats
                .record(self.resources.buffer(id).label(), Decision::ZeroedOnGpu { offset, size });
        }
        let (mut regions, mut commands) = self.copy_regions(copies.resolve())?;
        self.scratch.zero_copies = copies;

        for index in 0..self.scratch.unwritten_rows.len() {
            let TextureUse { id, rows, .. } = self.scratch.unwritten_rows[index].clone();
            let copied = self.zero_rows(id, rows, zeros)?;
            (regions, commands) = (regions + copied, commands + u64::from(copied > 0));
        }
        if commands > 0 {
            self.stats.record(Label::NONE, Decision::ZerosCopied { regions, commands });
        }
        Ok(())
    }

    fn plan_buffer(&mut self, used: &BufferUse) {
        if used.range.is_empty() {
            return;
        }
        // A texel copy can end inside a word, and then the rest of that word must be zero.
        let words = align_outward(&used.range, WORD);
        let needs_zeros = !used.overwrites || words != used.range;
        let buffer = self.resources.buffer(used.id);
        buffer.for_each_gap(&words, |gap| {
            self.scratch.undo.push(Undo::BufferWritten(used.id, gap.clone()));
            if needs_zeros {
                self.scratch.gaps.push((used.id, gap));
            }
        });
        buffer.mark_written(words);
    }

    fn plan_texture(&mut self, used: &TextureUse) {
        let texture = self.resources.texture(used.id);
        if texture.unwritten().range_count() == 0 {
            return;
        }
        let rows = if used.overwrites {
            used.rows.clone()
        } else {
            texture.shape().align_outward(&used.rows)
        };
        for blank in texture.unwritten().overlapping(&rows) {
            let blank = blank.start.max(rows.start)..blank.end.min(rows.end);
            self.scratch.undo.push(Undo::TextureWritten(used.id, blank.clone()));
            if !used.overwrites {
                self.scratch.unwritten_rows.push(TextureUse::transfer_to(used.id, blank));
            }
        }
        texture.unwritten().remove(&rows);
    }

    /// Takes at most one clear and one copy command. Returns how many regions the copy has.
    fn zero_rows(&mut self, id: TextureId, rows: Range, zeros: Option<Zeros>) -> Result<u64> {
        let (commands, texture) = (self.commands()?, self.resources.texture(id));
        let (image, can_clear) = (texture.image(), texture.can_clear());
        let (cleared, copied): (Vec<_>, Vec<_>) =
            texture.shape().boxes(rows).partition(|texels| is_cleared(texels, can_clear));
        for texels in cleared.iter().chain(&copied) {
            let zeroed = |layer| Decision::TextureZeroed { mip_level: texels.mip_level, layer };
            texels.layers().for_each(|layer| self.stats.record(texture.label(), zeroed(layer)));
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
        let Some(Zeros { address, size }) = zeros.filter(|_| !copied.is_empty()) else {
            return Ok(0);
        };
        let parts = copied.into_iter().flat_map(|texels| {
            let (count, at_once) = (texels.row_count(), size / texels.row_size());
            let starts = (0..count).step_by(at_once as usize);
            starts.flat_map(move |first| texels.split(first..count.min(first + at_once)))
        });
        let regions = parts.map(|part| part.tight_region().buffer_offset(address.offset));
        self.copy_to_texture(address.buffer, id, regions)
    }
}

/// Only some rows of a subresource are blank if a write of all of it stopped part way.
fn is_cleared(texels: &TexelBox, can_clear: bool) -> bool {
    can_clear && texels.covers_its_subresources()
}
