//! Filling a texture's smaller mip levels from its first.

use ash::vk::{self, FormatFeatureFlags as Features};

use super::Texture;
use crate::api::encoder::CommandEncoder;
use crate::error::{Result, ensure, in_call};
use crate::submit::{Op, TextureUse};
use crate::types::TextureUsage;

impl CommandEncoder {
    /// Fills each texture's mip levels after the first, by blitting each level from the one before
    /// it. The filled levels are not zeroed first.
    ///
    /// The filter is linear, or nearest for a format that cannot be filtered. All the textures are
    /// blitted together, level by level, so any number of them take one barrier for each level.
    ///
    /// # Errors
    /// - Validation, if a texture is of another device, or lacks `COPY_SRC` or `COPY_DST`.
    /// - Unsupported, if the device cannot blit a texture's format, as with compressed ones, or the
    ///   queue cannot draw.
    /// - Device lost.
    pub fn generate_mipmaps<'a>(
        &mut self,
        textures: impl IntoIterator<Item = &'a Texture>,
    ) -> Result<()> {
        let mut textures = Vec::from_iter(textures);
        for texture in &textures {
            in_call!(("generate_mipmaps of {}", texture.0.label), self.check_blit(texture))?;
        }
        textures.retain(|it| it.mip_level_count() > 1);
        textures.sort_by_key(|it| it.0.id);
        textures.dedup();

        let uses = textures.iter().flat_map(|it| TextureUse::for_mipmaps(it.0.id, &it.0.shape));
        self.commands.list.push(Op::Mipmaps, [], uses);
        self.commands.textures.extend(textures.iter().map(|it| it.0.clone()));
        Ok(())
    }

    /// Checks that the texture's usage, its format and the queue all allow a blit.
    fn check_blit(&self, texture: &Texture) -> Result<()> {
        let device = &self.commands.device;
        texture.check(device, TextureUsage::COPY_SRC | TextureUsage::COPY_DST)?;
        let features = texture.0.with_state(|it| Ok(it.features))?;
        ensure!(
            features.contains(Features::BLIT_SRC | Features::BLIT_DST)
                && !texture.0.shape.block.is_compressed(),
            Unsupported,
            "the device cannot blit {:?}; write each level yourself",
            texture.format()
        );
        ensure!(
            device.gpu.queue_flags.contains(vk::QueueFlags::GRAPHICS),
            Unsupported,
            "only a queue that can draw can blit; write each level yourself"
        );
        Ok(())
    }
}
