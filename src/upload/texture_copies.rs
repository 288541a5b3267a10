//! The queued writes to textures, and how they are merged into few copy commands.
//!
//! Copies with no barrier between them run in any order. So the regions are sorted into *rounds*,
//! which are recorded with a barrier between each and the next. No two regions of a round overlap,
//! and a region is in a later round than every older region that it overlaps. Writes that do not
//! overlap, such as the glyphs of an atlas, all go in one round.

use std::collections::BTreeSet;

use ash::vk;

use crate::memory::BufferOffset;
use crate::texels::TexelBox;

/// A copy from staging to a box of texels. One write may be split into several of these.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TextureRegion {
    /// The id of the texture's record.
    pub texture: usize,
    pub image: vk::Image,
    pub texels: TexelBox,
    /// Where the texels are in staging, as rows with no padding between them.
    pub from: BufferOffset,
    /// Whether the write that the region belongs to replaces whole subresources, so that the
    /// region's rows need no zeroing first.
    pub overwrites: bool,
}

/// A region in a batch, with its place in the order of copying.
#[derive(Clone, Copy, Debug)]
pub(crate) struct QueuedRegion {
    pub write: TextureRegion,
    /// The round that the region is copied in, or `None` once a later write has replaced all of it.
    pub round: Option<u32>,
    /// The position of the region in the batch. Where two regions overlap, the higher one wins.
    order: u64,
}

impl QueuedRegion {
    /// Whether one copy command can hold both regions, if they are in the same round.
    pub fn shares_command_with(&self, other: &Self) -> bool {
        (self.write.from.buffer, self.write.texture)
            == (other.write.from.buffer, other.write.texture)
    }

    pub fn to_vulkan(self) -> vk::BufferImageCopy {
        self.write.texels.tight_region().buffer_offset(self.write.from.offset)
    }
}

/// The copies to textures that are waiting to be recorded.
#[derive(Debug, Default)]
pub(crate) struct TextureCopies {
    entries: Vec<QueuedRegion>,
    writes: u64,
    grid: Grid,
}

impl TextureCopies {
    /// How many regions were pushed, including any that have since been dropped.
    pub fn writes(&self) -> u64 {
        self.writes
    }

    pub fn push(&mut self, write: TextureRegion) {
        self.writes += 1;
        self.entries.push(QueuedRegion { write, round: Some(0), order: self.writes });
    }

    pub fn clear(&mut self) {
        self.entries.clear();
        self.writes = 0;
    }

    pub fn iter(&self) -> impl Iterator<Item = &TextureRegion> {
        self.entries.iter().map(|entry| &entry.write)
    }

    pub fn textures(&self) -> BTreeSet<usize> {
        self.iter().map(|write| write.texture).collect()
    }

    /// A new batch with only the writes to one texture.
    pub fn only(&self, texture: usize) -> Self {
        let entries = self.entries.iter().filter(|entry| entry.write.texture == texture).copied();
        Self { entries: entries.collect(), writes: self.writes, ..Self::default() }
    }

    pub fn retain_textures(&mut self, keep: impl Fn(usize) -> bool) {
        self.entries.retain(|entry| keep(entry.write.texture));
    }

    /// Drops each region that a later one replaces entirely, and assigns the rest to rounds.
    /// Returns them sorted by round, then by texture, then by source.
    ///
    /// The batch still has the same effect afterwards, so a submit that fails can be tried again.
    pub fn resolve(&mut self) -> &[QueuedRegion] {
        let level = |entry: &QueuedRegion| (entry.write.texture, entry.write.texels.mip_level);
        self.entries.sort_unstable_by_key(|entry| (level(entry), entry.order));
        self.entries
            .chunk_by_mut(|a, b| level(a) == level(b))
            .for_each(|level| assign_rounds(level, &mut self.grid));
        self.entries.retain(|entry| entry.round.is_some());
        self.entries.sort_unstable_by_key(|it| (it.round, it.write.texture, it.write.from));
        &self.entries
    }
}

/// Gives each region the first round after all the older regions that it overlaps, and marks those
/// that it contains as replaced. `entries` are the regions of one mip level, oldest first.
///
/// The grid finds each region's neighbours, so that not every pair has to be compared.
fn assign_rounds(entries: &mut [QueuedRegion], grid: &mut Grid) {
    // The pieces of one write, and the layers of an array, come in order of rows. They cannot
    // overlap, and need no grid.
    if entries
        .windows(2)
        .all(|pair| pair[0].write.texels.rows().end <= pair[1].write.texels.rows().start)
    {
        return entries.iter_mut().for_each(|entry| entry.round = Some(0));
    }
    // Cells are about as large as the mean region. Each region then touches only a few cells, and
    // each cell holds only a few regions.
    let (area, images) = entries.iter().fold((0, 0), |(area, images), entry| {
        let [width, height, depth] = entry.write.texels.size.map(u64::from);
        (area + width * height * depth, images + depth)
    });
    let shift = ((area / images).ilog2() / 2 + 1).max(3);

    grid.reset(entries.len());
    for index in 0..entries.len() {
        let (new, mut round) = (entries[index].write.texels, 0);
        for cell in cells(&new, shift) {
            grid.add(cell, index, |old| {
                let old = &mut entries[old];
                match old.round {
                    _ if !new.overlaps(&old.write.texels) => {}
                    Some(earlier) if !new.contains(&old.write.texels) => {
                        round = round.max(earlier + 1)
                    }
                    _ => old.round = None,
                }
                old.round.is_some()
            });
        }
        entries[index].round = Some(round);
    }
}

/// A spatial hash that lists the regions which touch each cell of a mip level.
///
/// The lists are linked lists within one vector. Cells with the same hash share a list, which only
/// adds regions to compare.
#[derive(Debug, Default)]
struct Grid {
    /// For each hash, the index in `links` of the start of its list.
    heads: Vec<Option<u32>>,
    /// Each link is the index of a region, and the index of the next link.
    links: Vec<(usize, Option<u32>)>,
}

impl Grid {
    /// Empties the grid, and sizes it for this many regions.
    fn reset(&mut self, boxes: usize) {
        self.heads.clear();
        self.heads.resize(2 * boxes.next_power_of_two(), None);
        self.links.clear();
    }

    /// Adds the region `new` to a cell. Calls `keep` with each other region in the cell's list, and
    /// removes those for which it returns false.
    fn add(&mut self, cell: [u32; 3], new: usize, mut keep: impl FnMut(usize) -> bool) {
        let hash = cell.iter().fold(0u64, |hash, &it| {
            (hash.rotate_left(21) ^ u64::from(it)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        });
        let slot = (hash >> (u64::BITS - self.heads.len().ilog2())) as usize;
        let mut last = self.links.len();
        let mut next = self.heads[slot].replace(last as u32);
        self.links.push((new, None));
        while let Some(link) = next {
            let old;
            (old, next) = self.links[link as usize];
            if old != new && keep(old) {
                self.links[last].1 = Some(link);
                last = link as usize;
            }
        }
        self.links[last].1 = None;
    }
}

/// The grid cells that a box touches. A cell is `1 << shift` texels square, and one layer or slice
/// deep.
fn cells(texels: &TexelBox, shift: u32) -> impl Iterator<Item = [u32; 3]> + use<> {
    let [xs, ys] =
        [0, 1].map(|axis| texels.origin[axis] >> shift..((texels.end(axis) - 1) >> shift) + 1);
    (texels.origin[2]..texels.end(2))
        .flat_map(move |z| ys.clone().map(move |y| (y, z)))
        .flat_map(move |(y, z)| xs.clone().map(move |x| [x, y, z]))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use ash::vk;
    use proptest::prelude::*;

    use super::*;
    use crate::texels::TextureShape;

    fn write(texture: usize, origin: [u32; 3], size: [u32; 3], offset: u64) -> TextureRegion {
        let format = vk::Format::R8_UINT;
        let texels = TextureShape::new(format, [1024, 1024, 4], 1, false)
            .unwrap()
            .check_box(0, origin, size);
        let from = BufferOffset { buffer: vk::Buffer::null(), offset };
        TextureRegion {
            texture,
            image: vk::Image::null(),
            texels: texels.unwrap(),
            from,
            overwrites: false,
        }
    }

    fn texels(write: &TextureRegion) -> impl Iterator<Item = (usize, [u32; 3])> {
        cells(&write.texels, 0).map(|texel| (write.texture, texel))
    }

    proptest! {
        #[test]
        fn no_wave_writes_a_texel_twice_and_the_latest_write_wins(
            writes in prop::collection::vec(
                (0..2usize, [0..30u32, 0..30u32, 0..2u32], [1..12u32, 1..12u32, 1..3u32], 0..10),
                0..40,
            ),
        ) {
            let (mut boxes, mut latest) = (TextureCopies::default(), BTreeMap::new());
            for (offset, (texture, origin, size, failed_submit)) in (0..).zip(writes) {
                let write = write(texture, origin, size, offset);
                latest.extend(texels(&write).map(|texel| (texel, offset)));
                boxes.push(write);
                if failed_submit == 0 {
                    boxes.resolve();
                }
            }
            let mut copied = BTreeMap::new();
            for round in boxes.resolve().chunk_by(|a, b| a.round == b.round) {
                let mut written = BTreeMap::new();
                for QueuedRegion { write, .. } in round {
                    for texel in texels(write) {
                        prop_assert_eq!(written.insert(texel, write.from.offset), None);
                    }
                }
                copied.extend(written);
            }
            prop_assert_eq!(copied, latest);
        }
    }

    #[test]
    fn only_overlaps_make_waves_and_a_box_that_is_covered_is_dropped() {
        let mut boxes = TextureCopies::default();
        for glyph in 0..2000 {
            let origin = [glyph % 50 * 20, glyph / 50 * 20, 0];
            [[9, 9, 1], [20, 20, 1], [16, 16, 1]]
                .into_iter()
                .for_each(|size| boxes.push(write(0, origin, size, 0)));
        }
        let rounds = boxes.resolve().chunk_by(|a, b| a.round == b.round).map(<[_]>::len);
        assert!(rounds.eq([2000, 2000]));
    }
}
