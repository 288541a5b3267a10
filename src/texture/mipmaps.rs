//! Filling a texture's smaller mip levels from its first.

use ash::vk::{self, FormatFeatureFlags as Features};

use super::{Texture, TextureUsage, image};
use crate::encoder::CommandEncoder;
use crate::error::{Result, ensure, in_call};
use crate::submit::{Op, TextureUse};

impl CommandEncoder {
    /// Fills every mip level of each texture but the first, from the one before it. None of them is
    /// zeroed first.
    ///
    /// The filter is linear, or nearest for a format that cannot be filtered. The textures go level
    /// by level together, so any number of them take one barrier for each level.
    ///
    /// # Errors
    /// - Validation, if one is of another device, or lacks `COPY_SRC` or `COPY_DST`.
    /// - Unsupported, if the device cannot blit its format, as with compressed ones, or the queue
    ///   cannot draw.
    /// - Device lost.
    pub fn generate_mipmaps<'a>(
        &mut self,
        textures: impl IntoIterator<Item = &'a Texture>,
    ) -> Result<()> {
        let with_filter = |texture: &'a Texture| {
            in_call!(
                ("generate_mipmaps of {}", texture.0.label),
                Ok((texture, self.filter_for(texture)?))
            )
        };
        let textures: Vec<_> = textures.into_iter().map(with_filter).collect::<Result<_>>()?;

        // A whole image has one layout, and only this one can be both read and written.
        let list = &mut self.commands.list;
        list.push(
            Op::Prepare,
            [],
            textures.iter().map(|(it, _)| TextureUse::in_general_layout(it.0.id)),
        );
        let most = textures.iter().map(|(it, _)| it.mip_level_count()).max().unwrap_or(0);
        for level in 1..most {
            for &(texture, filter) in textures.iter().filter(|it| level < it.0.mip_level_count()) {
                let uses = TextureUse::for_blit(texture.0.id, &texture.0.geometry, level);
                list.push(Op::Blit { level, filter }, [], uses);
            }
        }
        self.commands.textures.extend(textures.into_iter().map(|(texture, _)| texture.clone()));
        Ok(())
    }

    fn filter_for(&self, texture: &Texture) -> Result<vk::Filter> {
        let shared = &self.commands.shared;
        texture.check(shared, TextureUsage::COPY_SRC | TextureUsage::COPY_DST)?;
        let _visit = shared.gpu.visit()?;
        let features = image::features(&shared.gpu, &texture.0.geometry);
        ensure!(
            features.contains(Features::BLIT_SRC | Features::BLIT_DST)
                && !texture.0.geometry.block.is_compressed(),
            Unsupported,
            "the device cannot blit {:?}; write each level yourself",
            texture.format()
        );
        ensure!(
            shared.gpu.queue_flags.contains(vk::QueueFlags::GRAPHICS),
            Unsupported,
            "only a queue that can draw can blit; write each level yourself"
        );
        let is_smooth = features.contains(Features::SAMPLED_IMAGE_FILTER_LINEAR);
        Ok(if is_smooth { vk::Filter::LINEAR } else { vk::Filter::NEAREST })
    }
}
