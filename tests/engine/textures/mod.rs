//! Textures: their bytes against a model, WebGPU's copy rules, and their use by the engine.

mod contents;
mod engine_use;
mod files;
mod mips;
mod model;
mod rules;

use ash::vk::Format;
use vkstage::*;

use crate::common::{COPY, READBACK, Rig};

const COPYABLE: TextureUsage = TextureUsage::COPY_SRC.union(TextureUsage::COPY_DST);

fn describe(size: [u32; 3], format: Format) -> TextureDescriptor<'static> {
    TextureDescriptor::new(size, format, COPYABLE)
}

fn tight() -> TexelCopyBufferLayout {
    TexelCopyBufferLayout::default()
}

impl Rig {
    /// The recent validation layer takes a copy to a small compressed mip level to run past the end
    /// of its image, into whatever memory was allocated next. This leaves none to be allocated next.
    fn with_its_blocks_made(self) -> Self {
        let (buffer, _mappable) = (self.filled(&[1; 4], COPY), self.buffer(4, READBACK));
        let texture = self.texture([1; 3], Format::R32_UINT);
        self.queue.write_texture(&texture, &[1u32], tight(), [1; 3]).unwrap();
        self.queue.read_texture::<u32>(&texture, [1; 3]).unwrap();
        drop(buffer);
        self
    }

    fn texture(&self, size: [u32; 3], format: Format) -> Texture {
        self.device.create_texture(&describe(size, format)).unwrap()
    }
}
