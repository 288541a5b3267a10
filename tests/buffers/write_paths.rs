//! Which writes go straight in, which are staged, and what the GPU is then asked to do.

use vkstage::*;

use crate::common::*;
use crate::support::*;

#[test]
fn a_write_to_an_idle_buffer_in_unified_memory_gives_the_gpu_nothing_to_do() {
    for rig in each_like(UNIFIED) {
        for size in [4, 64 * KIB, 9 * MIB] {
            let (buffer, data) = (rig.buffer(size, COPY), pattern(size, size));
            let cost = rig.cost(|| {
                rig.write(&buffer, 0, &data);
                rig.submit()
            });
            assert_eq!((cost.driver.copy_commands, cost.driver.submits), (0, 0));
            assert_eq!((cost.library.bytes_direct, cost.library.bytes_staged), (size, 0));
            assert_bytes(&rig.read_on_gpu(&buffer), &data);
        }
        assert_eq!(rig.device.memory_report().staging().allocated, 0);
    }
}

#[test]
fn a_thousand_adjacent_writes_to_video_memory_are_one_copy_of_one_region() {
    for rig in each_like(DISCRETE) {
        for each in [4, 64, 100] {
            let (buffer, data) = (rig.buffer(1000 * each, COPY), pattern(each, 1000 * each));
            let cost = rig.cost(|| {
                for (index, piece) in (0..).zip(data.chunks(each as usize)) {
                    rig.write(&buffer, index * each, piece);
                }
                rig.submit()
            });
            let it = cost.driver;
            assert_eq!((it.copy_commands, it.copy_regions), (1, 1));
            it.assert_copied(1000 * each);
            assert_eq!(cost.staging_reasons(), [StagingReason::NotHostVisible; 1000]);
            assert_bytes(&rig.read(&buffer), &data);
        }
    }
}

#[test]
fn a_write_to_a_buffer_in_flight_is_staged_and_the_earlier_work_sees_the_old_bytes() {
    for rig in every_gpu() {
        // One that is copied under the lock, and one that is not.
        for size in [64, 256 * KIB] {
            let (old, new) = (pattern(1, size), pattern(2, size));
            let (buffer, earlier) = (rig.filled(&old, COPY), rig.buffer(size, READBACK));
            rig.hold();
            rig.copy(&buffer, &earlier);
            let cost = rig.cost(|| rig.write(&buffer, 0, &new));
            assert_eq!((cost.library.bytes_staged, cost.library.waits), (size, 0));
            rig.resume();
            assert_bytes(&read_mapped(&earlier), &old);
            assert_bytes(&rig.read(&buffer), &new);
        }
    }
}

#[test]
fn writes_stay_staged_behind_a_queued_one_and_are_direct_again_once_the_buffer_is_idle() {
    for rig in each_like(UNIFIED) {
        let buffer = rig.buffer(8, COPY);
        let reasons = |data| rig.cost(|| rig.write(&buffer, 0, data)).staging_reasons();
        rig.hold();
        rig.run(|encoder| encoder.clear_buffer(&buffer, ..));
        assert_eq!(reasons(&[1; 8]), [StagingReason::InFlight]);
        rig.release_at_least(1);
        assert_eq!(reasons(&[2; 8]), [StagingReason::BehindQueuedWrite]);
        rig.submit();
        // The program neither waits nor polls: the write finds out for itself.
        rig.resume();
        assert_eq!(reasons(&[3; 4]), []);
        assert_eq!(rig.read_on_gpu(&buffer), [3, 3, 3, 3, 2, 2, 2, 2]);
    }
}

#[test]
fn a_busy_buffer_does_not_keep_its_idle_neighbour_from_direct_writes() {
    for rig in each_like(UNIFIED) {
        let (busy, idle) = (rig.buffer(8, COPY), rig.buffer(8, COPY));
        rig.hold();
        rig.run(|encoder| encoder.clear_buffer(&busy, ..));
        assert_eq!(rig.cost(|| rig.write(&idle, 0, &[1; 8])).library.direct_writes, 1);
    }
}

#[test]
fn there_is_one_copy_command_for_each_vulkan_buffer_however_the_writes_alternate() {
    let rig = Rig::like("nvidia", Options::default());
    let dedicated = || rig.device.create_buffer(&BufferDescriptor::new(KIB, COPY).dedicated(true));
    let buffers =
        [rig.buffer(KIB, COPY), dedicated().unwrap(), rig.buffer(KIB, COPY), dedicated().unwrap()];
    let cost = rig.cost(|| {
        for offset in [512, 0, 256] {
            buffers.iter().for_each(|buffer| rig.write(buffer, offset, &[1; 16]));
        }
        rig.submit()
    });
    assert_eq!((cost.driver.copy_commands, cost.driver.copy_regions), (3, 12));
    assert!(cost.driver.barriers <= 1);
}

#[test]
fn five_thousand_frames_of_writes_create_nothing_after_the_first_few() {
    for gpu in ["nvidia", "mali"] {
        let rig = Rig::with(layout(gpu), Options::default().idle_timeout(FOREVER));
        let (uniforms, sink) = (rig.buffer(4 * KIB, COPY), rig.buffer(4 * KIB, COPY));
        rig.hold();
        // Together these pass through the staging ring several times.
        let frame = |number: u64| {
            rig.queue.write_buffer(&uniforms, 0, &[number; 512]).unwrap();
            rig.copy(&uniforms, &sink);
            rig.emulator().release(rig.emulator().held().saturating_sub(2));
        };
        (0..10).for_each(frame);
        let cost = rig.cost(|| (10..5010).for_each(frame));
        assert_eq!(cost.library.staged_writes, 5000);
        assert_eq!((cost.driver.objects, cost.driver.allocations), (0, 0), "{gpu}");
        rig.resume();
        assert_eq!(rig.queue.read_buffer::<u64>(&sink, ..).unwrap(), [5009; 512]);
    }
}

#[test]
fn a_closure_that_fails_changes_nothing_unless_it_has_written() {
    for rig in all_gpus() {
        let (written, new) = (rig.filled(&[9; 8], COPY), rig.buffer(8, COPY));
        rig.wait_idle();
        for (buffer, before) in [(&written, [9; 8]), (&new, [0; 8])] {
            let error =
                rig.queue.write_buffer_with(buffer, .., |w| w.write(&[1u8; 12])).unwrap_err();
            assert_eq!((error.kind(), error.bytes_written()), (ErrorKind::Range, 0));
            assert_eq!(rig.read(buffer), before);
        }
        let gave_up = rig.queue.write_buffer_with(&written, .., |writer| {
            writer.push(1u8)?;
            Err(Error::aborted("the file is short"))
        });
        let error = gave_up.unwrap_err();
        assert_eq!((error.kind(), error.bytes_written()), (ErrorKind::Aborted, 8));
        assert!(error.to_string().contains("the file is short"), "{error}");
        assert_eq!(rig.read(&written), [1, 0, 0, 0, 0, 0, 0, 0]);
    }
}
