//! `read_buffer`: in place where that is fast, and through staging elsewhere.

use std::time::Duration;

use vkstage::*;

use crate::common::*;
use crate::support::*;

/// Reads `data` back, and counts direct and staged reads. The GPU copies each staged byte once.
fn path_of_read(rig: &Rig, buffer: &Buffer, data: &[u8]) -> (u64, u64) {
    rig.wait_idle();
    let cost = rig.cost(|| assert_bytes(&rig.read(buffer), data));
    cost.driver.assert_copied(if cost.library.staged_reads > 0 { data.len() as u64 } else { 0 });
    (cost.library.direct_reads, cost.library.staged_reads)
}

const DIRECT: (u64, u64) = (1, 0);
const STAGED: (u64, u64) = (0, 1);

#[test]
fn cached_host_visible_memory_is_read_with_no_copy_on_the_gpu() {
    let data = pattern(1, KIB);
    for rig in any_of([layout("intel"), layout("apple"), non_coherent("mali")], Options::default())
    {
        if !rig.is_cached(Purpose::Buffer) {
            leave_out_of_system_pass("buffers in cached memory");
        }
        assert_eq!(path_of_read(&rig, &rig.filled(&data, COPY), &data), DIRECT);
    }
}

#[test]
fn a_readback_buffer_is_read_with_no_copy_on_the_gpu() {
    let data = pattern(1, KIB);
    for rig in all_gpus() {
        if !rig.is_cached(Purpose::MappableBuffer) {
            leave_out_of_system_pass("cached memory");
        }
        let readback = rig.buffer(KIB, READBACK);
        rig.copy(&rig.filled(&data, COPY), &readback);
        assert_eq!(path_of_read(&rig, &readback, &data), DIRECT);
    }
}

#[test]
fn video_memory_and_uncached_memory_are_read_through_staging() {
    let data = pattern(1, KIB);
    for rig in any_of(DISCRETE.into_iter().chain(["mali"]).map(layout), Options::default()) {
        if rig.is_cached(Purpose::Buffer) {
            leave_out_of_system_pass("buffers in memory that is not cached");
        }
        assert_eq!(path_of_read(&rig, &rig.filled(&data, COPY), &data), STAGED);
    }
}

#[test]
fn a_read_larger_than_the_staging_cap_comes_in_pieces_within_it() {
    let rig = Rig::like("nvidia", Options::default().staging_cap(SMALLEST_CAP));
    let data = pattern(1, 5 * SMALLEST_CAP + 4);
    let (_, pieces) = path_of_read(&rig, &rig.filled(&data, COPY), &data);
    assert!(pieces > 5, "{pieces} pieces");
    rig.emulated().inspect(|it| assert!(it.heap_usage()[1].peak <= SMALLEST_CAP));
}

#[test]
fn a_read_needs_no_alignment_and_takes_any_plain_type() {
    let data = pattern(1, 64);
    for rig in every_gpu() {
        let buffer = rig.filled(&data, COPY);
        assert_eq!(rig.queue.read_buffer::<u8>(&buffer, 3..=9).unwrap(), data[3..=9]);
        let triples = rig.queue.read_buffer::<[u8; 3]>(&buffer, 1..).unwrap();
        assert_eq!(triples.as_flattened(), &data[1..]);
        let mut out = [0u64; 2];
        rig.queue.read_buffer_into(&buffer, 5, &mut out).unwrap();
        assert_eq!(bytemuck::bytes_of(&out), &data[5..21]);
    }
}

#[test]
fn a_read_waits_for_submitted_work_and_for_the_writes_queued_behind_it() {
    for rig in every_gpu() {
        let buffer = rig.filled(&[1; 8], COPY);
        rig.hold();
        rig.run(|encoder| encoder.write_buffer(&buffer, 0, &[2u8; 8]));
        assert_eq!(rig.releasing_on_demand(|| rig.read(&buffer)), [2; 8]);
        rig.run(|encoder| encoder.clear_buffer(&buffer, ..));
        rig.write(&buffer, 4, &[3; 4]);
        assert_eq!(rig.releasing_on_demand(|| rig.read(&buffer)), [0, 0, 0, 0, 3, 3, 3, 3]);
    }
}

#[test]
fn a_read_in_place_waits_for_writers_but_not_for_other_readers() {
    let rig = Rig::like("intel", Options::default().read_timeout(Duration::ZERO));
    if !rig.is_cached(Purpose::Buffer) {
        leave_out_of_system_pass("buffers in cached memory");
    }
    let (source, destination) = (rig.filled(&[1; 8], COPY), rig.buffer(8, COPY));
    rig.hold();
    rig.copy(&source, &destination);
    assert_eq!(rig.read(&source), [1; 8]);
    assert_eq!(kind(rig.queue.read_buffer::<u8>(&destination, ..)), ErrorKind::Timeout);
    rig.release_at_least(1);
    assert_eq!(rig.read(&destination), [1; 8]);
}

#[test]
fn a_buffer_that_the_gpu_could_not_copy_from_cannot_be_read() {
    for rig in any_of(["nvidia", "intel"].map(layout), Options::default()) {
        let (destroyed, pending) = (rig.buffer(8, COPY), rig.buffer(8, READBACK));
        destroyed.destroy();
        pending.map_async(MapMode::Read, ..).unwrap();
        for buffer in [destroyed, pending, rig.mapped(8, COPY), rig.buffer(8, Usage::COPY_DST)] {
            assert_eq!(kind(rig.queue.read_buffer::<u8>(&buffer, ..)), ErrorKind::Validation);
        }
    }
}
