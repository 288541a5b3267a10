//! What is measured, and what it must reach.

use crate::contestants::Needs;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Write {
    pub buffer: usize,
    pub offset: u64,
    pub len: u64,
}

/// What a frame does with the workload's buffers and writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame {
    /// The writes, shared out among some threads; a submit; a wait.
    Write { threads: usize },
    /// The same on one thread, with all the writes in one call where there is such a call.
    WriteAtOnce,
    /// A wait for the frame before last; the writes; a submit in which the GPU copies every buffer.
    Loop,
    /// The same, but the GPU copies straight from a mapped ring where there is one.
    Ring,
    /// The writes, then a read of the buffer.
    WriteAndRead,
    /// A read of the buffer, which is written only between rounds.
    Read,
    /// Every buffer is made mapped, filled and unmapped; a submit; a wait; they are dropped.
    CreateFilled,
    /// Every buffer is made, and all are dropped; a submit; a wait.
    CreateAndDrop,
    /// Every buffer is replaced by a copy that is longer by the one write; a submit; a wait.
    Grow,
    /// There are no buffers. Each texture is written; a submit; a wait.
    Texels(Textures),
}

impl Frame {
    pub fn is_loop(self) -> bool {
        matches!(self, Self::Loop | Self::Ring)
    }
}

/// Square textures of four bytes a texel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Textures {
    /// One that stays, and gets `count` squares in shuffled order, a texel apart.
    Atlas { side: u32, count: u32, glyph: u32 },
    /// These are made each frame, given every mip level, and dropped.
    Mipped { side: u32, count: usize },
}

/// A square in one mip level of one texture.
#[derive(Clone, Copy, Debug)]
pub struct Square {
    pub texture: usize,
    pub mip: u32,
    pub corner: [u32; 2],
    pub side: u32,
}

impl Square {
    pub fn row_size(&self) -> usize {
        4 * self.side as usize
    }

    pub fn size(&self) -> usize {
        self.row_size() * self.side as usize
    }
}

impl Textures {
    /// How many there are, their side and their mip levels.
    pub fn shape(self) -> (usize, u32, u32) {
        match self {
            Self::Atlas { side, .. } => (1, side, 1),
            Self::Mipped { side, count } => (count, side, side.ilog2() + 1),
        }
    }

    pub fn levels(self) -> Vec<Square> {
        let (count, side, mips) = self.shape();
        let level = |texture, mip| Square { texture, mip, corner: [0; 2], side: side >> mip };
        (0..count).flat_map(|texture| (0..mips).map(move |mip| level(texture, mip))).collect()
    }

    pub fn writes(self) -> Vec<Square> {
        let Self::Atlas { side, count, glyph } = self else { return self.levels() };
        let (pitch, columns) = (glyph + 1, side / (glyph + 1));
        let cell = |index| [index % columns * pitch, index / columns * pitch];
        let square = |index| Square { texture: 0, mip: 0, corner: cell(index), side: glyph };
        shuffled((0..count).map(square).collect())
    }
}

pub struct Workload {
    pub name: &'static str,
    pub frame: Frame,
    pub buffers: Vec<u64>,
    pub writes: Vec<Write>,
    /// How many times faster than the peer vkstage must be, staged and direct.
    pub targets: [f64; 2],
}

impl Workload {
    pub fn bytes_written(&self) -> u64 {
        match self.frame {
            Frame::Texels(textures) => textures.writes().iter().map(|it| it.size() as u64).sum(),
            _ => self.writes.iter().map(|write| write.len).sum(),
        }
    }

    pub fn needs(&self) -> Needs {
        let in_flight = if self.frame.is_loop() { 2 } else { 1 };
        let all: u64 = self.buffers.iter().map(|size| size.next_multiple_of(256)).sum();
        let largest = self.buffers.iter().copied().max().unwrap_or(0);
        Needs {
            buffer_bytes: all * in_flight,
            bytes_per_frame: self.bytes_written().max(largest),
            frames_in_flight: in_flight,
        }
    }
}

/// `count` writes of 64 bytes, `stride` apart.
pub fn small_writes(buffer: usize, count: u64, stride: u64) -> Vec<Write> {
    (0..count).map(|i| Write { buffer, offset: i * stride, len: 64 }).collect()
}

pub fn shuffled<T>(mut items: Vec<T>) -> Vec<T> {
    fastrand::Rng::with_seed(1).shuffle(&mut items);
    items
}

pub fn all() -> Vec<Workload> {
    let one_thread = Frame::Write { threads: 1 };
    let some =
        |name, frame, buffers, writes, targets| Workload { name, frame, buffers, writes, targets };
    let fill_each = |buffers: &[u64]| -> Vec<Write> {
        buffers.iter().enumerate().map(|(buffer, &len)| Write { buffer, offset: 0, len }).collect()
    };
    let whole = |name, frame, buffers: Vec<u64>, targets| {
        some(name, frame, buffers.clone(), fill_each(&buffers), targets)
    };
    let geometry = [3_838_464, 3_838_464, 1_599_360];
    let game = |name, frame, targets| {
        let writes = [fill_each(&geometry), small_writes(3, 1000, 256)].concat();
        some(name, frame, [&geometry[..], &[256_000]].concat(), writes, targets)
    };
    let texels = |name, textures| some(name, Frame::Texels(textures), vec![], vec![], [3.0, 3.0]);
    vec![
        some(
            "10,000 adjacent 64 B writes",
            one_thread,
            vec![640_000],
            small_writes(0, 10_000, 64),
            [25.0, 30.0],
        ),
        some(
            "10,000 adjacent 64 B writes in one call",
            Frame::WriteAtOnce,
            vec![640_000],
            small_writes(0, 10_000, 64),
            [70.0, 150.0],
        ),
        some(
            "10,000 64 B writes, 256 B apart, shuffled",
            one_thread,
            vec![2_560_000],
            shuffled(small_writes(0, 10_000, 256)),
            [9.0, 30.0],
        ),
        whole(
            "one 64 B write to each of 10,000 buffers",
            one_thread,
            vec![64; 10_000],
            [3.0, 25.0],
        ),
        some(
            "48 B to each of 10,000 buffers, shuffled",
            one_thread,
            vec![48; 10_000],
            shuffled(fill_each(&[48; 10_000])),
            [8.0, 25.0],
        ),
        whole("12 MiB wave grid", one_thread, vec![12 * MIB], [1.4, 2.8]),
        whole("256 MiB into an existing buffer", one_thread, vec![256 * MIB], [1.2, 1.8]),
        whole(
            "2,000 meshes of 16 KiB, mapped at creation",
            Frame::CreateFilled,
            vec![16 * KIB; 2000],
            [2.0, 3.5],
        ),
        whole(
            "create and drop 10,000 buffers of 4 KiB",
            Frame::CreateAndDrop,
            vec![4 * KIB; 10_000],
            [30.0, 30.0],
        ),
        whole("read 64 MiB back into a slice", Frame::Read, vec![64 * MIB], [1.0, 1.6]),
        game("frame loop, two frames in flight", Frame::Loop, [1.0, 1.0]),
        game("frame loop, by the frame ring", Frame::Ring, [1.8, 1.8]),
        whole("write 4 B and read them back", Frame::WriteAndRead, vec![4], [1.0, 1.0]),
        some(
            "two threads, 10,000 64 B writes each",
            Frame::Write { threads: 2 },
            vec![640_000; 2],
            [small_writes(0, 10_000, 64), small_writes(1, 10_000, 64)].concat(),
            [1.0, 1.0],
        ),
        texels(
            "2,000 glyphs of 16 x 16 into an atlas",
            Textures::Atlas { side: 1024, count: 2000, glyph: 16 },
        ),
        texels("500 new textures of 64 x 64, with mips", Textures::Mipped { side: 64, count: 500 }),
        some(
            "16 caches of 4.1 MiB, each growing by 2 KiB",
            Frame::Grow,
            vec![4200 * KIB; 16],
            fill_each(&[2 * KIB]),
            [1.0, 1.0],
        ),
    ]
}
