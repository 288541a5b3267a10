//! The frames that write textures.

use anyhow::{Result, ensure};

use super::{Script, Source};
use crate::contestants::Painter;
use crate::workloads::{Square, Textures};

pub struct Texels<'a, C: Painter> {
    kind: Textures,
    writes: Vec<Square>,
    source: &'a Source,
    version: u64,
    textures: Vec<C::Texture>,
    lane: [C::Lane; 1],
}

impl<'a, C: Painter> Texels<'a, C> {
    pub fn new(contestant: &C, kind: Textures, source: &'a Source) -> Result<Self> {
        Ok(Self {
            kind,
            writes: kind.writes(),
            source,
            version: 0,
            textures: Vec::new(),
            lane: [contestant.lane()?],
        })
    }
}

fn with_data<'a>(
    writes: &'a [Square],
    mut data: &'a [u8],
) -> impl Iterator<Item = (&'a Square, &'a [u8])> {
    writes.iter().map_while(move |square| Some((square, data.split_off(..square.size())?)))
}

impl<C: Painter> Script<C> for Texels<'_, C> {
    fn frame(&mut self, contestant: &C) -> Result<()> {
        self.version += 1;
        if matches!(self.kind, Textures::Mipped { .. }) {
            self.textures.clear();
        }
        let (count, side, mips) = self.kind.shape();
        while self.textures.len() < count {
            self.textures.push(contestant.create_texture(side, mips)?);
        }
        for (square, data) in with_data(&self.writes, self.source.for_frame(self.version)) {
            contestant.write_square(
                &mut self.lane[0],
                &self.textures[square.texture],
                square,
                data,
            )?;
        }
        contestant.wait(contestant.submit(&mut self.lane, &[])?)
    }

    fn check(&mut self, contestant: &C) -> Result<()> {
        for level in self.kind.levels() {
            let mut expected = vec![0; level.size()];
            let writes = with_data(&self.writes, self.source.for_frame(self.version));
            for (square, data) in
                writes.filter(|(it, _)| (it.texture, it.mip) == (level.texture, level.mip))
            {
                let [x, y] = square.corner.map(|it| it as usize);
                for (to, from) in expected
                    .chunks_mut(level.row_size())
                    .skip(y)
                    .zip(data.chunks(square.row_size()))
                {
                    to[4 * x..][..from.len()].copy_from_slice(from);
                }
            }
            let seen =
                contestant.read_square(&mut self.lane[0], &self.textures[level.texture], &level)?;
            ensure!(seen == expected, "a texture holds the wrong texels");
        }
        Ok(())
    }
}
