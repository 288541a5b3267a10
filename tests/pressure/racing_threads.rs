//! Eight threads on one device. Each checks what only it writes, so every order has one answer.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};
use vkstage::*;

use crate::support::*;

const THREADS: u64 = 8;
/// Each thread's part of a buffer. It is larger than the smallest cap, and not whole atoms.
const THREAD_PART: u64 = SMALLEST_CAP + 4 * KIB + 8;

fn on_eight_threads(work: impl Fn(u64) + Sync) {
    thread::scope(|scope| {
        for index in 0..THREADS {
            let work = &work;
            scope.spawn(move || work(index));
        }
    });
}

/// Runs `work`, while another thread makes a call over and over.
fn while_repeating(call: impl Fn() + Sync, work: impl FnOnce() + Send) {
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                call();
                thread::yield_now();
            }
        });
        let outcome = scope.spawn(work).join();
        is_done.store(true, Relaxed);
        outcome.unwrap();
    });
}

struct Worker<'a> {
    rig: &'a Rig,
    random: TestRng,
    buffer: Buffer,
    /// Where its part starts in the buffer.
    start: u64,
    model: Vec<u8>,
}

impl Worker<'_> {
    fn below(&mut self, limit: u64) -> u64 {
        self.random.next_u64() % limit
    }

    fn step(&mut self) -> Result<()> {
        let longest = [64, 2 * KIB, 12 * KIB, THREAD_PART][self.below(4) as usize];
        let size = longest - 4 * self.below(longest.min(8 * KIB) / 4);
        let offset = 4 * self.below((THREAD_PART - size) / 4 + 1);
        let (choice, mut data) = (self.below(12), pattern(self.below(1 << 32), size));
        let Self { rig, buffer, model, .. } = self;
        let (at, current) = (self.start + offset, &model[offset as usize..][..size as usize]);
        match choice {
            0 | 1 => rig.queue.write_buffer(buffer, at, &data)?,
            2 => {
                rig.queue.write_buffer_with(buffer, at..at + size, |writer| writer.write(&data))?
            }
            3 => match rig.queue.try_write_buffer(buffer, at, &data).map_err(|e| e.kind()) {
                Err(ErrorKind::Timeout | ErrorKind::OutOfMemory) => return Ok(()),
                outcome => outcome.unwrap(),
            },
            4 => drop(rig.run(|encoder| encoder.write_buffer(buffer, at, &data))),
            5 => {
                rig.run(|encoder| encoder.clear_buffer(buffer, at..at + size)).wait()?;
                data.fill(0);
            }
            6 => {
                let source = rig.mapped(size, COPY);
                source.get_mapped_range_mut(..)?.copy_from_slice(&data);
                source.unmap()?;
                rig.run(|encoder| encoder.copy_buffer_to_buffer(&source, 0, buffer, at, None));
                source.destroy();
            }
            7 => {
                let readback = rig.buffer(size, READBACK);
                rig.run(|encoder| encoder.copy_buffer_to_buffer(buffer, at, &readback, 0, size));
                pollster::block_on(readback.map_async(MapMode::Read, ..)?)?;
                assert_same(&readback.get_mapped_range::<u8>(..)?, current);
                return Ok(());
            }
            8 => {
                let seen = rig.queue.read_buffer(buffer, at..at + size);
                return seen.map(|seen| assert_same(&seen, current));
            }
            9 => {
                let texture = rig.device.create_texture(&rgba(size.min(8 * KIB) as u32 / 4, 1))?;
                write_whole(&rig.queue, &texture, &data)?;
                let seen = read_whole(&rig.queue, &texture)?;
                assert_same(&seen, &data[..seen.len()]);
                return Ok(());
            }
            10 => return rig.device.trim(),
            _ => return rig.device.wait_idle(FOREVER),
        }
        put(model, offset, &data);
        Ok(())
    }
}

fn race(rig: &Rig, shared: Option<&Buffer>) {
    on_eight_threads(|index| {
        let random = TestRng::from_seed(RngAlgorithm::ChaCha, &[index as u8; 32]);
        let (buffer, start) = match shared {
            Some(shared) => (shared.clone(), index * THREAD_PART),
            None => (new_buffer(rig, THREAD_PART), 0),
        };
        let mut worker = Worker { rig, random, buffer, start, model: zeros(THREAD_PART) };
        (0..120).for_each(|_| worker.step().unwrap());
        let seen = rig.queue.read_buffer(&worker.buffer, start..start + THREAD_PART).unwrap();
        assert_same(&seen, &worker.model);
    });
}

/// Mapping at creation puts it in cached memory, which on `mali` is not coherent.
fn new_buffer(rig: &Rig, size: u64) -> Buffer {
    let buffer = rig.mapped(size, COPY);
    buffer.unmap().unwrap();
    buffer
}

fn racing_rigs() -> impl Iterator<Item = Rig> {
    let options = [untimed(), untimed().staging_cap(SMALLEST_CAP)];
    options.into_iter().flat_map(|options| any_of(BOTH_KINDS.map(layout), options))
}

#[test]
fn every_sort_of_call_on_buffers_of_their_own() {
    let _watchdog = watchdog();
    racing_rigs().for_each(|rig| race(&rig, None));
}

#[test]
fn every_sort_of_call_on_one_shared_buffer() {
    let _watchdog = watchdog();
    racing_rigs().for_each(|rig| race(&rig, Some(&new_buffer(&rig, THREADS * THREAD_PART))));
}

#[test]
fn every_sort_of_call_on_the_bare_driver() {
    let _watchdog = watchdog();
    let rig = Rig::real_with(untimed());
    race(&rig, Some(&new_buffer(&rig, THREADS * THREAD_PART)));
}

#[test]
fn eight_writers_and_readers_share_one_cap() {
    let _watchdog = watchdog();
    let rig = Rig::like("nvidia", untimed().staging_cap(SMALLEST_CAP));
    let meter = StagingMeter::start(&rig);
    on_eight_threads(|index| {
        let buffer = rig.buffer(THREAD_PART, COPY);
        for (seed, size) in (100 * index..).zip([256, 20 * KIB, THREAD_PART].repeat(8)) {
            rig.queue.write_buffer(&buffer, 0, &pattern(seed, size)).unwrap();
            assert_same(&rig.queue.read_buffer(&buffer, ..size).unwrap(), &pattern(seed, size));
        }
    });
    meter.assert_peak_within(SMALLEST_CAP);
}

#[test]
fn writes_that_race_submits_are_never_lost() {
    const WORDS: u32 = 4000;
    let _watchdog = watchdog();
    for rig in racing_rigs() {
        let (buffer, copy) = (new_buffer(&rig, 4 * u64::from(WORDS)), rig.buffer(64, COPY));
        // The copies keep switching the buffer between direct and staged writes.
        let submit = || {
            rig.run(|encoder| encoder.copy_buffer_to_buffer(&buffer, 0, &copy, 0, 64))
                .wait()
                .unwrap()
        };
        let write = |index| {
            for word in (index as u32..WORDS).step_by(THREADS as usize) {
                for value in [!word, word] {
                    rig.queue.write_buffer(&buffer, 4 * u64::from(word), &[value]).unwrap();
                }
                thread::yield_now();
            }
        };
        while_repeating(submit, || on_eight_threads(write));
        assert!(rig.queue.read_buffer::<u32>(&buffer, ..).unwrap().into_iter().eq(0..WORDS));
    }
}

#[test]
fn polls_that_race_unmaps_end_each_request_once() {
    let _watchdog = watchdog();
    for rig in any_of(BOTH_KINDS.map(layout), small_cap()) {
        let map_and_unmap = |_| {
            let buffer = rig.buffer(4, READBACK);
            for round in 0..60u32 {
                rig.run(|encoder| encoder.write_buffer(&buffer, 0, &[round]));
                let request = buffer.map_async(MapMode::Read, ..).unwrap();
                if round % 3 == 0 {
                    until(|| buffer.map_state() == MapState::Mapped);
                    assert_eq!(*buffer.get_mapped_range::<u32>(..).unwrap(), [round]);
                }
                thread::yield_now();
                buffer.unmap().unwrap();
                let outcome = request.wait().map_err(|error| error.kind());
                assert!(
                    outcome == Ok(()) || (round % 3 != 0 && outcome == Err(ErrorKind::Aborted))
                );
                assert_eq!(buffer.map_state(), MapState::Unmapped);
            }
        };
        while_repeating(|| _ = rig.device.poll().unwrap(), || on_eight_threads(map_and_unmap));
    }
}

#[test]
fn threads_that_fight_over_one_buffer_get_errors_and_never_torn_data() {
    const SIZE: u64 = 48 * KIB;
    let _watchdog = watchdog();
    for rig in any_of(BOTH_KINDS.map(layout), small_cap()) {
        for _ in 0..10 {
            let buffer = rig.buffer(SIZE, READBACK);
            let assert_whole = |bytes: &[u8]| assert!(bytes.iter().all(|&byte| byte == bytes[0]));
            let step = |index: u64, round: u64| match (index + round) % 5 {
                _ if (index, round) == (0, 30) => {
                    buffer.destroy();
                    Ok(())
                }
                0 => rig.queue.write_buffer(&buffer, 0, &[index as u8 + 1; SIZE as usize]),
                1 => buffer.map_async(MapMode::Read, ..)?.wait(),
                2 => buffer.get_mapped_range::<u8>(..).map(|view| assert_whole(&view)),
                3 => buffer.unmap(),
                _ => rig.queue.read_buffer(&buffer, ..).map(|bytes| assert_whole(&bytes)),
            };
            on_eight_threads(|index| {
                for error in (0..40).filter_map(|round| step(index, round).err()) {
                    use ErrorKind::{Aborted, Operation, Validation};
                    assert!(matches!(error.kind(), Aborted | Operation | Validation), "{error}");
                    thread::yield_now();
                }
            });
            rig.wait_idle();
            assert_eq!(
                rig.device.memory_report().heaps.iter().map(|h| h.mappable_buffers.used).max(),
                Some(0)
            );
        }
    }
}
