//! Memory is freed when the last handle and the GPU are both done with it, and no sooner.

use vkstage::*;

use crate::common::*;
use crate::support::*;

#[test]
fn an_idle_buffer_is_freed_by_destroy_or_with_its_last_handle() {
    let rig = Rig::real();
    let buffer = rig.buffer(MIB, COPY);
    let clone = buffer.clone();
    drop(buffer);
    assert_eq!(rig.bytes_used(), MIB);
    drop(clone);
    assert_eq!(rig.bytes_used(), 0);

    let buffer = rig.buffer(MIB, COPY);
    for _ in 0..2 {
        buffer.destroy();
        assert_eq!((rig.bytes_used(), buffer.unmap()), (0, Ok(())));
    }
    assert_eq!(kind(rig.queue.write_buffer(&buffer, 0, &[1u32])), ErrorKind::Validation);
}

#[test]
fn the_memory_of_a_buffer_in_flight_is_not_reused_or_freed_until_its_work_is_done() {
    for rig in every_gpu() {
        for size in [4 * KIB, MIB] {
            let (data, readback) = (pattern(1, size), rig.buffer(size, READBACK));
            let source = rig.filled(&data, COPY);
            let place = source.raw();
            rig.hold();
            let serial = rig.copy(&source, &readback).value();
            let cost = rig.cost(|| source.destroy());
            assert_eq!(decided!(cost, Decision::FreeDeferred { serial, .. } => serial), [serial]);
            rig.device.trim().unwrap();
            let newcomer = rig.filled(&pattern(2, size), COPY);
            assert_ne!(newcomer.raw(), place);
            assert_eq!(rig.bytes_used(), 3 * size);

            rig.resume();
            assert_bytes(&read_mapped(&readback), &data);
            rig.wait_idle();
            assert_eq!(rig.bytes_used(), 2 * size);
        }
    }
}

#[test]
fn a_buffer_dropped_in_flight_with_a_map_pending_is_freed_when_the_gpu_is_done() {
    for rig in every_gpu() {
        let readback = rig.buffer(MIB, READBACK);
        rig.hold();
        rig.run(|encoder| encoder.clear_buffer(&readback, ..));
        let request = readback.map_async(MapMode::Read, ..).unwrap();
        drop(readback);
        assert_eq!(kind(request.wait()), ErrorKind::Aborted);
        rig.device.trim().unwrap();
        assert_eq!((rig.bytes_used(), rig.live_allocations()), (MIB, 1));

        rig.release_at_least(1);
        rig.device.poll().unwrap();
        assert_eq!(rig.bytes_used(), 0);
        rig.device.trim().unwrap();
        assert_eq!(rig.live_allocations(), 0);
    }
}

#[test]
fn a_queued_write_to_a_dropped_buffer_does_not_land_in_the_next_one() {
    for rig in every_gpu() {
        let to_free = rig.buffer(64, COPY);
        rig.hold();
        rig.run(|encoder| encoder.clear_buffer(&to_free, ..));
        rig.write(&to_free, 0, &[1; 64]);
        rig.resume();
        drop(to_free);
        rig.device.poll().unwrap();
        let next = rig.filled(&[2; 64], COPY);
        assert_eq!(rig.read_on_gpu(&next), [2; 64]);
    }
}

#[test]
fn a_command_buffer_keeps_its_buffers_alive_and_a_later_submit_frees_them() {
    for rig in all_gpus() {
        let (source, readback) = (rig.filled(&[1; 256], COPY), rig.buffer(256, READBACK));
        let copy = rig.encode(|it| it.copy_buffer_to_buffer(&source, 0, &readback, 0, None));
        drop(source);
        rig.hold();
        rig.queue.submit([copy]).unwrap();
        assert_eq!(rig.bytes_used(), 512);
        rig.resume();
        rig.submit();
        assert_eq!(rig.bytes_used(), 256);
        assert_eq!(read_mapped(&readback), [1; 256]);
    }
}
