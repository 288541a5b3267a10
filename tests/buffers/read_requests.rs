//! Reads that an encoder records, and that are collected later.

use std::time::Duration;

use vkstage::ash::vk;
use vkstage::*;

use crate::common::*;
use crate::support::*;

const BRIEF: Duration = Duration::from_millis(10);

fn texture(rig: &Rig, size: [u32; 3], format: vk::Format) -> Texture {
    let usage = TextureUsage::COPY_SRC | TextureUsage::COPY_DST;
    rig.device.create_texture(&TextureDescriptor::new(size, format, usage)).unwrap()
}

#[test]
fn each_read_sees_its_own_place_among_the_commands_at_any_alignment() {
    for rig in every_gpu() {
        let (buffer, data) = (rig.buffer(400, COPY), pattern(1, 200));
        rig.write(&buffer, 0, &data);
        let mut encoder = rig.device.create_command_encoder();
        let ranges = [0..400, 3..10, 199..202, 7..7];
        let before = ranges.clone().map(|range| encoder.read_buffer::<u8>(&buffer, range).unwrap());
        encoder.clear_buffer(&buffer, ..).unwrap();
        let after = encoder.read_buffer::<u32>(&buffer, ..8).unwrap();
        rig.queue.submit([encoder.finish().unwrap()]).unwrap();
        rig.write(&buffer, 0, &[9; 400]);
        drop(buffer);

        let model = zeros_with(400, &[(0, &data)]);
        for (request, range) in before.into_iter().zip(ranges) {
            let expected = &model[range.start as usize..range.end as usize];
            assert_bytes(&request.wait().unwrap(), expected);
            assert_bytes(&pollster::block_on(request).unwrap(), expected);
        }
        let mut out = [1; 2];
        after.wait_into(&mut out).unwrap();
        assert_eq!((out, kind(after.wait_into(&mut [0; 3]))), ([0; 2], ErrorKind::Operation));
    }
}

#[test]
fn a_texture_comes_back_as_tight_rows_with_zeros_where_it_was_never_written() {
    for rig in every_gpu() {
        let (texture, data) = (texture(&rig, [7, 4, 2], vk::Format::R8_UNORM), pattern(1, 28));
        rig.queue.write_texture(&texture, &data, Default::default(), [7, 4, 1]).unwrap();
        let mut encoder = rig.device.create_command_encoder();
        let corner = TexelCopyTextureInfo::new(&texture).origin([2, 1, 0]);
        let [part, empty] =
            [[3, 3, 2], [0, 3, 2]].map(|size| encoder.read_texture::<u8>(corner, size).unwrap());
        rig.queue.submit([encoder.finish().unwrap()]).unwrap();
        assert_bytes(
            &part.wait().unwrap(),
            &[&data[9..12], &data[16..19], &data[23..26], &[0; 9]].concat(),
        );
        assert!(empty.wait().unwrap().is_empty());
    }
}

#[test]
fn picking_and_capturing_each_frame_adds_no_submit_wait_or_vulkan_object() {
    for rig in all_gpus() {
        let (picked, frame) =
            (rig.buffer(4, COPY), texture(&rig, [1280, 720, 1], vk::Format::R8G8B8A8_UNORM));
        let run = |frames: std::ops::Range<u32>| {
            for number in frames {
                rig.queue.write_buffer(&picked, 0, &[number]).unwrap();
                let mut encoder = rig.device.create_command_encoder();
                let pick = encoder.read_buffer::<u32>(&picked, ..).unwrap();
                let capture = encoder.read_texture::<u32>(&frame, frame.size()).unwrap();
                rig.queue.submit([encoder.finish().unwrap()]).unwrap();
                while !pick.is_ready().unwrap() {
                    std::thread::yield_now();
                }
                assert_eq!(
                    (pick.wait().unwrap()[0], capture.wait().unwrap().len()),
                    (number, 1280 * 720)
                );
            }
        };
        run(0..4);
        let Cost { driver, library, .. } = rig.cost(|| run(4..14));
        assert_eq!(
            (driver.submits, driver.fills, library.waits, library.blocks_allocated),
            (10, 0, 0, 0)
        );
        driver.emulated.inspect(|counts| assert_eq!(counts.objects, 0));
    }
}

#[test]
fn a_request_is_not_ready_until_its_commands_have_run_and_outlasts_a_timeout() {
    let rig = Rig::any("nvidia", Options::default().stall_timeout(BRIEF));
    let mut encoder = rig.device.create_command_encoder();
    let request = encoder.read_buffer::<u8>(&rig.filled(&[7; 4], COPY), ..).unwrap();
    assert_eq!((request.is_ready().unwrap(), kind(request.wait())), (false, ErrorKind::Timeout));
    rig.hold();
    rig.queue.submit([encoder.finish().unwrap()]).unwrap();
    assert_eq!(
        (request.is_ready().unwrap(), kind(request.wait_timeout(BRIEF))),
        (false, ErrorKind::Timeout)
    );
    rig.resume();
    assert_eq!((request.is_ready().unwrap(), request.wait().unwrap()), (true, vec![7; 4]));
}

#[test]
fn a_future_that_began_before_the_submit_learns_what_became_of_the_commands() {
    let rig = Rig::real();
    for (ending, expected) in [
        ("submitted", Ok(vec![7; 4])),
        ("dropped", Err(ErrorKind::Aborted)),
        ("refused", Err(ErrorKind::Aborted)),
    ] {
        let (buffer, mut encoder) =
            (rig.filled(&[7; 4], COPY), rig.device.create_command_encoder());
        let mut request = encoder.read_buffer::<u8>(&buffer, ..).unwrap();
        let mut commands = Some(encoder.finish().unwrap());
        let outcome = pollster::block_on(std::future::poll_fn(|context| {
            let polled = std::pin::Pin::new(&mut request).poll(context);
            if let Some(commands) = commands.take().filter(|_| ending != "dropped") {
                assert!(polled.is_pending());
                if ending == "refused" {
                    buffer.destroy();
                }
                assert_eq!(rig.queue.submit([commands]).is_ok(), ending == "submitted");
            }
            polled
        }));
        assert_eq!(outcome.map_err(|error| error.kind()), expected, "{ending}");
    }
}

#[test]
fn a_request_that_is_dropped_in_flight_gives_its_memory_back_afterwards() {
    let rig = Rig::any("mali", Options::default());
    let buffer = rig.filled(&pattern(1, KIB), COPY);
    let used = rig.bytes_used();
    rig.hold();
    rig.run(|encoder| encoder.read_buffer::<u8>(&buffer, ..).map(drop));
    assert!(rig.bytes_used() > used);
    rig.resume();
    rig.wait_idle();
    assert_eq!(rig.bytes_used(), used);
}

#[test]
fn bad_reads_are_refused_and_leave_the_encoder_usable() {
    let rig = Rig::real();
    let (buffer, image) = (rig.buffer(8, COPY), texture(&rig, [3, 1, 1], vk::Format::R8_UNORM));
    rig.run(|encoder| {
        assert_eq!(kind(encoder.read_buffer::<u8>(&buffer, 4..9)), ErrorKind::Validation);
        assert_eq!(
            kind(encoder.read_buffer::<u8>(&rig.buffer(8, Usage::VERTEX), ..)),
            ErrorKind::Validation
        );
        assert_eq!(kind(encoder.read_buffer::<u32>(&buffer, ..6)), ErrorKind::Operation);
        assert_eq!(kind(encoder.read_texture::<u8>(&image, [4, 1, 1])), ErrorKind::Validation);
        assert_eq!(kind(encoder.read_texture::<u16>(&image, [3, 1, 1])), ErrorKind::Operation);
        Ok(())
    });
}
