//! Textures: their bytes against a model, WebGPU's copy rules, and their use by the engine.

mod contents;
mod engine_use;
mod model;
mod rules;

use ash::vk::Format;
use vkstage::*;

use crate::common::Rig;

const COPYABLE: TextureUsage = TextureUsage::COPY_SRC.union(TextureUsage::COPY_DST);

fn describe(size: [u32; 3], format: Format) -> TextureDescriptor<'static> {
    TextureDescriptor::new(size, format, COPYABLE)
}

fn tight() -> TexelCopyBufferLayout {
    TexelCopyBufferLayout::default()
}

impl Rig {
    fn texture(&self, size: [u32; 3], format: Format) -> Texture {
        self.device.create_texture(&describe(size, format)).unwrap()
    }
}
