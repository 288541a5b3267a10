//! Commands on textures: lazy zeroing, and copies to and from buffers.

use ash::vk::ImageLayout;

use super::{Recording, Undo};
use crate::error::Result;
use crate::label::Label;
use crate::record::Decision;
use crate::state::commands::Step;
use crate::state::{Op, TextureUse};
use crate::texels::Geometry;
use crate::track::Scope;

impl Recording<'_> {
    /// Zeroes the never-written subresources of a use, unless it replaces them whole.
    pub(super) fn zero_texture(&mut self, used: &TextureUse) -> Result<()> {
        let written = &mut self.state.textures[used.id].written;
        let mut gaps = Vec::new();
        written.for_each_gap(&used.subresources, |gap| gaps.push(gap));
        written.insert(used.subresources.clone());
        self.scratch.undo.extend(gaps.iter().map(|gap| Undo::TextureWritten(used.id, gap.clone())));
        if used.overwrites {
            return Ok(());
        }
        for subresources in gaps {
            let (scope, layout) = (Scope::TRANSFER_WRITE, ImageLayout::TRANSFER_DST_OPTIMAL);
            let clear = TextureUse {
                subresources: subresources.clone(),
                scope,
                layout,
                final_layout: layout,
                ..*used
            };
            self.synchronize(Step { op: &Op::Clear, buffers: &[], textures: &[clear] })?;
            subresources
                .into_iter()
                .try_for_each(|subresource| self.zero_subresource(used, subresource))?;
        }
        Ok(())
    }

    pub(super) fn copy_texels(&mut self, step: Step<'_>) -> Result<()> {
        let commands = self.commands()?;
        let state = &mut *self.state;
        let (image, layout) = (state.textures[step.textures[0].id].image, step.textures[0].layout);
        let (buffer, region, size) = match *step.op {
            Op::StagingToTexture { source, region, size } => (source, region, size),
            Op::BufferToTexture(region) | Op::TextureToBuffer(region) => {
                let range = &step.buffers[0].range;
                let place = state.buffers[step.buffers[0].id].place.at(range.start);
                (place.buffer, region.buffer_offset(place.offset), range.end - range.start)
            }
            Op::Copy | Op::Clear | Op::Raw(_) => return Ok(()),
        };
        // SAFETY: the region passed WebGPU's copy rules, which imply Vulkan's, and `synchronize`
        // has put the image in `layout`.
        unsafe {
            if matches!(step.op, Op::TextureToBuffer(_)) {
                state.gpu.device.cmd_copy_image_to_buffer(
                    commands,
                    image,
                    layout,
                    buffer,
                    &[region],
                );
            } else {
                state.gpu.device.cmd_copy_buffer_to_image(
                    commands,
                    buffer,
                    image,
                    layout,
                    &[region],
                );
            }
        }
        state.record.note(Label::NONE, Decision::Copied { size });
        Ok(())
    }

    fn zero_subresource(&mut self, used: &TextureUse, subresource: u64) -> Result<()> {
        let commands = self.commands()?;
        let state = &mut *self.state;
        let texture = &state.textures[used.id];
        let (geometry, layout) = (texture.geometry, ImageLayout::TRANSFER_DST_OPTIMAL);
        let (mip_level, layer) = geometry.mip_and_layer(subresource);
        match state.zeros.as_ref().filter(|_| geometry.format.is_compressed()) {
            Some(zeros) => {
                let whole = geometry.subresource_box(mip_level, layer);
                let (rows, per_copy) =
                    (whole.row_count(), Geometry::MAX_COMPRESSED_ROW / whole.row_size());
                let runs = (0..rows)
                    .step_by(per_copy as usize)
                    .map(|first| first..rows.min(first + per_copy));
                for part in runs.flat_map(|run| whole.split(run)) {
                    let region = part.tight_region().buffer_offset(zeros.place.offset);
                    // SAFETY: the part is whole rows of the subresource, no larger than the zeros.
                    unsafe {
                        state.gpu.device.cmd_copy_buffer_to_image(
                            commands,
                            zeros.place.buffer,
                            texture.image,
                            layout,
                            &[region],
                        )
                    };
                }
            }
            None => {
                let range = geometry
                    .whole()
                    .base_mip_level(mip_level)
                    .level_count(1)
                    .base_array_layer(layer)
                    .layer_count(1);
                // SAFETY: the image is an uncompressed colour image, and only one that can be a
                // transfer destination has unwritten subresources.
                unsafe {
                    state.gpu.device.cmd_clear_color_image(
                        commands,
                        texture.image,
                        layout,
                        &Default::default(),
                        &[range],
                    )
                };
            }
        }
        state.record.note(&texture.label, Decision::TextureZeroed { mip_level, layer });
        Ok(())
    }
}
