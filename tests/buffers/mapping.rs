//! Map requests: what they wait for, and how they end.

use std::time::Duration;

use vkstage::*;

use crate::common::*;
use crate::support::*;

#[test]
fn a_request_stays_pending_until_the_program_looks_in_any_way() {
    let rig = Rig::real();
    let looks: [&dyn Fn(MapRequest); 4] = [
        &|request| request.wait().unwrap(),
        &|request| assert_eq!(request.is_ready(), Ok(true)),
        &|request| pollster::block_on(request).unwrap(),
        &|request| {
            drop(request);
            rig.device.poll().unwrap();
        },
    ];
    for look in looks {
        let buffer = rig.buffer(8, READBACK);
        let request = buffer.map_async(MapMode::Read, ..).unwrap();
        rig.submit();
        assert_eq!(buffer.map_state(), MapState::Pending);
        look(request);
        assert_eq!(buffer.map_state(), MapState::Mapped);
    }
}

#[test]
fn unmap_destroy_and_drop_abort_a_request_even_on_an_idle_buffer() {
    let rig = Rig::real();
    let endings: [fn(Buffer); 3] = [|it| it.unmap().unwrap(), |it| it.destroy(), drop];
    for end in endings {
        let buffer = rig.buffer(8, READBACK);
        let request = buffer.map_async(MapMode::Read, ..).unwrap();
        end(buffer);
        assert_eq!([kind(request.wait()), kind(request.is_ready())], [ErrorKind::Aborted; 2]);
    }
}

#[test]
fn a_map_shows_a_write_or_an_unmap_that_was_never_submitted() {
    for rig in every_gpu() {
        let readback = rig.mapped(8, READBACK);
        fill_and_unmap(&readback, 0, &[1; 8]);
        assert_eq!(read_mapped(&readback), [1; 8]);
        rig.write(&readback, 0, &[2; 8]);
        assert_eq!(read_mapped(&readback), [2; 8]);

        rig.hold();
        rig.run(|encoder| encoder.clear_buffer(&readback, ..));
        let busy = rig.cost(|| rig.write(&readback, 4, &[3; 4]));
        assert_eq!(busy.library.staged_writes, 1);
        rig.resume();
        assert_eq!(read_mapped(&readback), [0, 0, 0, 0, 3, 3, 3, 3]);
    }
}

#[test]
fn a_second_request_does_not_end_when_the_work_of_an_aborted_one_does() {
    for rig in emulated_gpus() {
        let readback = rig.buffer(4, READBACK);
        rig.hold();
        rig.run(|encoder| encoder.write_buffer(&readback, 0, &[1u8; 4]));
        let first = readback.map_async(MapMode::Read, ..).unwrap();
        readback.unmap().unwrap();
        rig.run(|encoder| encoder.write_buffer(&readback, 0, &[2u8; 4]));
        let second = readback.map_async(MapMode::Read, ..).unwrap();

        rig.emulator().release(1);
        assert_eq!(rig.device.poll(), Ok(false));
        assert_eq!(kind(first.wait()), ErrorKind::Aborted);
        assert_eq!((second.is_ready(), readback.map_state()), (Ok(false), MapState::Pending));

        rig.emulator().release(1);
        second.wait().unwrap();
        assert_eq!(kind(first.wait()), ErrorKind::Aborted);
        assert_eq!(viewed(&readback), [2; 4]);
    }
}

#[test]
fn mapping_twice_is_refused_and_leaves_the_first_map_intact() {
    for rig in all_gpus() {
        let buffer = rig.filled(&pattern(1, 16), READBACK);
        let first = buffer.map_async(MapMode::Read, 8..).unwrap();
        assert_eq!(kind(buffer.map_async(MapMode::Read, ..)), ErrorKind::Validation);
        first.wait().unwrap();
        assert_eq!(kind(buffer.map_async(MapMode::Read, ..)), ErrorKind::Validation);
        assert_eq!(*buffer.get_mapped_range::<u8>(8..).unwrap(), pattern(1, 16)[8..]);
        assert_eq!(kind(buffer.get_mapped_range::<u8>(..8)), ErrorKind::Operation);
    }
}

#[test]
fn a_map_waits_for_the_readers_of_its_own_buffer_and_for_nothing_later() {
    let rig = Rig::on("intel");
    let (upload, other) = (rig.filled(&[1; 4], UPLOAD), rig.buffer(4, COPY));
    rig.hold();
    rig.copy(&upload, &other);
    rig.run(|encoder| encoder.clear_buffer(&other, ..));
    let request = upload.map_async(MapMode::Write, ..).unwrap();
    assert_eq!(kind(request.wait_timeout(Duration::ZERO)), ErrorKind::Timeout);
    assert_eq!(upload.map_state(), MapState::Pending);
    rig.emulator().release(1);
    assert_eq!(request.is_ready(), Ok(true));
}

#[test]
fn a_map_for_writing_shows_what_the_buffer_already_holds() {
    for rig in every_gpu() {
        let upload = rig.filled(&[1; 16], UPLOAD);
        map(&upload, MapMode::Write);
        fill_and_unmap(&upload, 8, &[2; 4]);
        let expected = zeros_with(16, &[(0, &[1; 16]), (8, &[2; 4])]);
        assert_eq!(rig.read_on_gpu(&upload), expected);
        map(&upload, MapMode::Write);
        assert_eq!(viewed(&upload), expected);
    }
}

#[test]
fn mapping_at_creation_is_in_place_on_unified_memory_and_one_copy_elsewhere() {
    let data = pattern(1, 16 * KIB);
    for rig in all_gpus() {
        let (route, copied) = match rig.device.info().unified_memory {
            true => (MapRoute::InPlace, 0),
            false => (MapRoute::Staging, 16 * KIB),
        };
        let cached = rig.is_cached(Purpose::MappedStaging)
            && (copied > 0 || rig.is_cached(Purpose::BufferMappedAtCreation));
        if !cached {
            leave_out_of_system_pass("cached memory");
        }
        let cost = rig.cost(|| {
            let buffer = rig.mapped(16 * KIB, COPY);
            fill_and_unmap(&buffer, 0, &data);
            rig.submit();
        });
        assert_eq!((cost.map_routes(), cost.driver.fills), (vec![route], 0));
        cost.driver.assert_copied(copied);
    }
}
