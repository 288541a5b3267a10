//! Textures among the buffers: batches of boxes that overlap, in the queue and in encoders.

use vkstage::ash::vk::Format;
use vkstage::*;

use super::Run;
use crate::support::*;

const MAX_TEXTURES: usize = 3;

/// A texture of one-byte texels, and what it should hold.
pub struct ModelTexture {
    texture: Texture,
    bytes: Vec<u8>,
}

impl ModelTexture {
    /// Takes as many rows of the box as `data` has.
    fn set(&mut self, [x, y, z]: [u32; 3], size: [u32; 3], data: &[u8]) {
        let [width, height, _] = self.texture.size();
        for (index, row) in (0..).zip(data.chunks(size[0] as usize)) {
            let start = ((z + index / size[1]) * height + y + index % size[1]) * width + x;
            self.bytes[start as usize..][..row.len()].copy_from_slice(row);
        }
    }
}

impl Run<'_> {
    pub(super) fn use_a_texture(&mut self) {
        if self.textures.len() < MAX_TEXTURES {
            self.create_texture();
        }
        let mut model = self.textures.swap_remove(self.rng.usize(..self.textures.len()));
        match self.rng.u32(..8) {
            0 => return self.calls.push(format!("drop {:?}", model.texture)),
            1 | 2 => self.check_texture(&model),
            3 => self.write_box_in_an_encoder(&mut model),
            _ => (0..self.rng.u32(1..8)).for_each(|_| self.write_box(&mut model)),
        }
        self.textures.push(model);
    }

    pub(super) fn check_texture(&mut self, ModelTexture { texture, bytes }: &ModelTexture) {
        self.calls.push(format!("read {texture:?}"));
        let rig = self.rig;
        let read = rig.releasing_on_demand(|| rig.queue.read_texture(texture, texture.size()));
        self.unless_timed_out(read).inspect(|seen| assert_bytes(seen, bytes));
    }

    fn create_texture(&mut self) {
        // The largest are more than the smallest cap.
        let most = self.rng.choice([8, 40, 200]).unwrap();
        let size = [self.rng.u32(1..=most), self.rng.u32(1..=most), self.rng.u32(1..4)];
        let dimension = self.rng.choice([TextureDimension::D2, TextureDimension::D3]).unwrap();
        let (label, usage) =
            (format!("t{}", self.calls.len()), TextureUsage::COPY_SRC | TextureUsage::COPY_DST);
        let descriptor =
            TextureDescriptor::new(size, Format::R8_UINT, usage).dimension(dimension).label(&label);
        self.calls.push(format!("create {descriptor:?}"));
        let texture = self.rig.device.create_texture(&descriptor).unwrap();
        self.textures
            .push(ModelTexture { texture, bytes: vec![0; size.iter().product::<u32>() as usize] });
    }

    /// A box with its data. Each axis is often whole, so whole layers and full rows are likely.
    fn any_box(&mut self, how: &str, texture: &Texture) -> ([u32; 3], [u32; 3], Vec<u8>) {
        let spans = texture.size().map(|side| {
            let start = self.rng.u32(..side);
            if self.rng.bool() { (0, side) } else { (start, self.rng.u32(1..=side - start)) }
        });
        let (origin, size) = (spans.map(|span| span.0), spans.map(|span| span.1));
        self.calls.push(format!("write ({how}) {size:?} at {origin:?} to {texture:?}"));
        (origin, size, self.data(size.iter().product::<u32>().into()))
    }

    fn write_box(&mut self, model: &mut ModelTexture) {
        let (origin, size, data) = self.any_box("queued", &model.texture);
        let corner = TexelCopyTextureInfo::new(&model.texture).origin(origin);
        let result =
            self.staged(|| self.rig.queue.write_texture(corner, &data, Default::default(), size));
        let written =
            result.as_ref().map_or_else(|error| error.bytes_written() as usize, |()| data.len());
        model.set(origin, size, &data[..written]);
        self.unless_timed_out(result);
    }

    fn write_box_in_an_encoder(&mut self, model: &mut ModelTexture) {
        let (origin, size, data) = self.any_box("encoded", &model.texture);
        let corner = TexelCopyTextureInfo::new(&model.texture).origin(origin);
        let mut encoder = self.rig.device.create_command_encoder();
        let result = self.staged(|| encoder.write_texture(corner, &data, Default::default(), size));
        if self.unless_timed_out(result).is_some() {
            self.rig.queue.submit([encoder.finish().unwrap()]).unwrap();
            model.set(origin, size, &data);
        }
    }
}
