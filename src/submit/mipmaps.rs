//! Generating mip levels, by blitting each from the level before it.
//!
//! This is the one place where an image's levels differ in layout. They all start as transfer
//! destinations, and each in turn becomes a transfer source, so all have one layout again at the
//! end.

use ash::vk::{self, FormatFeatureFlags as Features, ImageLayout};

use super::barriers::layout_change;
use super::commands::TextureUse;
use super::recording::Recording;
use crate::error::Result;
use crate::stats::{BarrierReason, Decision};

const SOURCE: ImageLayout = ImageLayout::TRANSFER_SRC_OPTIMAL;
const DESTINATION: ImageLayout = ImageLayout::TRANSFER_DST_OPTIMAL;

impl Recording<'_> {
    /// Records the blits for all the textures, one level at a time, so that the textures share each
    /// level's barrier. `uses` are from [`TextureUse::for_mipmaps`], and name no texture twice.
    pub fn record_mipmaps(&mut self, uses: &[TextureUse]) -> Result<()> {
        // Each texture has two uses, of which exactly one overwrites.
        let mut textures = Vec::from_iter(uses.iter().filter(|it| it.overwrites).map(|it| it.id));
        let mut level = 0;
        while !textures.is_empty() {
            for &id in &textures {
                let texture = self.resources.texture(id);
                let range = texture.shape.whole().base_mip_level(level).level_count(1);
                self.scratch.transitions.push(layout_change(
                    texture.image,
                    range,
                    DESTINATION,
                    SOURCE,
                ));
            }
            self.barrier(BarrierReason::LayoutChange)?;

            level += 1;
            textures.retain(|&id| level < self.resources.texture(id).shape.mip_levels);
            for &id in &textures {
                let (commands, texture) = (self.command_buffer()?, self.resources.texture(id));
                let (image, region) = (texture.image, texture.shape.blit_to(level));
                let is_smooth = texture.features.contains(Features::SAMPLED_IMAGE_FILTER_LINEAR);
                let filter = if is_smooth { vk::Filter::LINEAR } else { vk::Filter::NEAREST };
                self.stats.record(&texture.label, Decision::MipGenerated { mip_level: level });
                // SAFETY: the encoder checked that the queue and the format can blit, and the
                // barriers so far have left the two levels in these layouts.
                unsafe {
                    self.gpu().device.cmd_blit_image(
                        commands,
                        image,
                        SOURCE,
                        image,
                        DESTINATION,
                        &[region],
                        filter,
                    )
                };
            }
        }
        Ok(())
    }
}
