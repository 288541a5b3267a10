//! A texture, and beside it the bytes that it should hold.

use vkstage::*;

use super::tight;
use crate::common::{COPY, Rig, pattern};

/// A texel block's size in bytes, and its width and height in texels.
#[derive(Clone, Copy, Debug)]
pub struct Block(pub u32, pub u32);

/// A box within one mip level, counted in blocks.
#[derive(Clone, Copy, Debug)]
pub struct Region {
    pub mip: u32,
    pub origin: [u32; 3],
    pub size: [u32; 3],
}

/// What lies before the first row, between rows, and between images.
#[derive(Clone, Copy, Debug, Default)]
pub struct Padding {
    pub blocks_before: u32,
    pub bytes_a_row: u32,
    pub rows_an_image: u32,
}

pub struct Model<'a> {
    rig: &'a Rig,
    texture: Texture,
    block: Block,
    /// Tight rows for each mip level.
    mips: Vec<Vec<u8>>,
    seed: u64,
}

impl<'a> Model<'a> {
    pub fn new(rig: &'a Rig, descriptor: &TextureDescriptor<'_>, block: Block) -> Self {
        let texture = rig.device.create_texture(descriptor).unwrap();
        let mut model = Self { rig, texture, block, mips: Vec::new(), seed: 0 };
        let len = |mip| (model.whole(mip).size.iter().product::<u32>() * block.0) as usize;
        model.mips = (0..descriptor.mip_level_count).map(|mip| vec![0; len(mip)]).collect();
        model
    }

    pub fn whole(&self, mip: u32) -> Region {
        let [width, height, depth] = self.texture.size();
        let shrink = |side: u32| (side >> mip).max(1);
        let is_3d = self.texture.dimension() == TextureDimension::D3;
        let [width, height] = [width, height].map(|side| shrink(side).div_ceil(self.block.1));
        Region {
            mip,
            origin: [0; 3],
            size: [width, height, if is_3d { shrink(depth) } else { depth }],
        }
    }

    pub fn write(&mut self, region: Region, padding: Padding) {
        let layout = self.layout(region, padding, 1);
        let data = self.new_data(region, layout);
        let (place, size) = self.in_texels(region);
        self.rig.queue.write_texture(place, &data, layout, size).unwrap();
    }

    pub fn copy_from_buffer(&mut self, region: Region, padding: Padding) {
        let layout = self.layout(region, padding, 256);
        let buffer = self.rig.filled(&self.new_data(region, layout), COPY);
        let (place, size) = self.in_texels(region);
        self.rig.run(|encoder| encoder.copy_buffer_to_texture(&buffer, layout, place, size));
    }

    /// Copies to a new buffer or a written one, where all but the rows must stay as it was.
    pub fn check_copy_to_buffer(&self, region: Region, padding: Padding, is_new: bool) {
        let layout = self.layout(region, padding, 256);
        let len = (self.end(region, layout) + 5).next_multiple_of(4);
        let mut expected = if is_new { vec![0; len as usize] } else { pattern(7, len) };
        let buffer =
            if is_new { self.rig.buffer(len, COPY) } else { self.rig.filled(&expected, COPY) };
        let (place, size) = self.in_texels(region);
        self.rig.run(|encoder| encoder.copy_texture_to_buffer(place, &buffer, layout, size));
        for (inside, outside) in self.rows(region, layout) {
            expected[outside].copy_from_slice(&self.mips[region.mip as usize][inside]);
        }
        assert!(self.rig.read(&buffer) == expected, "{:?} {region:?} {layout:?}", self.texture);
    }

    pub fn check_read(&self, region: Region) {
        let rows = self.rows(region, self.layout(region, Padding::default(), 1));
        let mip = &self.mips[region.mip as usize];
        let expected: Vec<u8> = rows.flat_map(|(inside, _)| &mip[inside]).copied().collect();
        let (place, size) = self.in_texels(region);
        let seen = self.rig.queue.read_texture::<u8>(place, size).unwrap();
        assert!(seen == expected, "{:?} {region:?}", self.texture);
    }

    pub fn check_all(&self) {
        (0..self.mips.len()).for_each(|mip| self.check_read(self.whole(mip as u32)));
    }

    fn in_texels(&self, region: Region) -> (TexelCopyTextureInfo<'_>, [u32; 3]) {
        let scale = |[x, y, z]: [u32; 3]| [x * self.block.1, y * self.block.1, z];
        let place = TexelCopyTextureInfo::new(&self.texture).mip_level(region.mip);
        (place.origin(scale(region.origin)), scale(region.size))
    }

    fn layout(
        &self,
        region: Region,
        padding: Padding,
        row_alignment: u32,
    ) -> TexelCopyBufferLayout {
        let row = region.size[0] * self.block.0 + padding.bytes_a_row;
        tight()
            .offset((padding.blocks_before * self.block.0).into())
            .bytes_per_row(row.next_multiple_of(row_alignment))
            .rows_per_image(region.size[1] + padding.rows_an_image)
    }

    /// Just enough bytes for the layout, which the model takes to have been written.
    fn new_data(&mut self, region: Region, layout: TexelCopyBufferLayout) -> Vec<u8> {
        self.seed += 1;
        let data = pattern(self.seed, self.end(region, layout));
        for (inside, outside) in self.rows(region, layout) {
            self.mips[region.mip as usize][inside].copy_from_slice(&data[outside]);
        }
        data
    }

    fn end(&self, region: Region, layout: TexelCopyBufferLayout) -> u64 {
        self.rows(region, layout).last().unwrap().1.end as u64
    }

    /// Each row's bytes in its mip level, and in the linear data.
    fn rows(
        &self,
        Region { mip, origin, size }: Region,
        layout: TexelCopyBufferLayout,
    ) -> impl Iterator<Item = (Bytes, Bytes)> + use<> {
        let ([width, height, _], Block(block_size, _)) = (self.whole(mip).size, self.block);
        let row_at = move |start: u32| start as usize..(start + size[0] * block_size) as usize;
        (0..size[2]).flat_map(move |z| (0..size[1]).map(move |y| (y, z))).map(move |(y, z)| {
            let block = ((origin[2] + z) * height + origin[1] + y) * width + origin[0];
            let row = z * layout.rows_per_image.unwrap() + y;
            (
                row_at(block * block_size),
                row_at(layout.offset as u32 + row * layout.bytes_per_row.unwrap()),
            )
        })
    }
}

type Bytes = std::ops::Range<usize>;
