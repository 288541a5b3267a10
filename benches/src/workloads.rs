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
    /// A wait for the frame before last; the writes; a submit in which the GPU copies every buffer.
    Loop,
    /// The writes, then a read of the buffer.
    WriteAndRead,
    /// A read of the buffer, which is written only between rounds.
    Read,
    /// Every buffer is made mapped, filled and unmapped; a submit; a wait; they are dropped.
    CreateFilled,
    /// Every buffer is made, and all are dropped; a submit; a wait.
    CreateAndDrop,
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
        self.writes.iter().map(|write| write.len).sum()
    }

    pub fn needs(&self) -> Needs {
        let in_flight = if self.frame == Frame::Loop { 2 } else { 1 };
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
    vec![
        some(
            "10,000 adjacent 64 B writes",
            one_thread,
            vec![640_000],
            small_writes(0, 10_000, 64),
            [25.0, 30.0],
        ),
        some(
            "10,000 64 B writes, 256 B apart, shuffled",
            one_thread,
            vec![2_560_000],
            shuffled(small_writes(0, 10_000, 256)),
            [4.0, 30.0],
        ),
        whole(
            "one 64 B write to each of 10,000 buffers",
            one_thread,
            vec![64; 10_000],
            [3.0, 25.0],
        ),
        whole("12 MiB wave grid", one_thread, vec![12 * MIB], [0.95, 1.8]),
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
        whole("read 64 MiB back into a slice", Frame::Read, vec![64 * MIB], [0.95, 1.6]),
        some(
            "frame loop, two frames in flight",
            Frame::Loop,
            [&geometry[..], &[256_000]].concat(),
            [fill_each(&geometry), small_writes(3, 1000, 256)].concat(),
            [1.0, 1.0],
        ),
        whole("write 4 B and read them back", Frame::WriteAndRead, vec![4], [1.0, 1.0]),
        some(
            "two threads, 10,000 64 B writes each",
            Frame::Write { threads: 2 },
            vec![640_000; 2],
            [small_writes(0, 10_000, 64), small_writes(1, 10_000, 64)].concat(),
            [1.0, 1.0],
        ),
    ]
}
