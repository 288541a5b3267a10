//! Barriers, commands, submits and waits.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use vkstage::ash::vk;

use super::*;

const UHD: [u32; 2] = [3840, 2160];

#[test]
fn glyphs_that_do_not_overlap_share_their_barriers_and_a_command_for_each_block_of_staging() {
    for (gpu, count, side) in [("nvidia", 2000, 16), ("mali", 2000, 16), ("nvidia", 3000, 32)] {
        let rig = quick(layout(gpu), untimed());
        let WorkloadResource::Texture(atlas) = Kind::Texture.make_frame(&rig, [2048; 2]) else {
            panic!()
        };
        let mut model = zeros(4 * 2048 * 2048);
        // The first time clears the atlas, and the second finds it in use.
        for round in 0..2 {
            let mut cells = Vec::from_iter(0..count);
            fastrand::Rng::with_seed(round).shuffle(&mut cells);
            let cost = counting(&rig, || {
                for cell in cells {
                    let [x, y] = [cell % 60 * (side + 1), cell / 60 * (side + 1)];
                    let glyph = pattern(round + u64::from(cell), u64::from(4 * side * side));
                    let corner = TexelCopyTextureInfo::new(&atlas).origin([x, y, 0]);
                    rig.queue
                        .write_texture(corner, &glyph, Default::default(), [side, side, 1])
                        .unwrap();
                    for (y, row) in (y..).zip(glyph.chunks(4 * side as usize)) {
                        put(&mut model, u64::from(4 * (2048 * y + x)), row);
                    }
                }
                rig.run(|encoder| encoder.use_texture(&atlas, TextureAccess::SAMPLED).map(drop))
            });
            let blocks = u64::from(4 * side * side * count).div_ceil(4 * MIB);
            assert_eq!((cost.barriers, cost.image_copies), (3 - round, blocks));
            assert_same(&read_whole(&rig.queue, &atlas).unwrap(), &model);
        }
    }
}

#[test]
fn writes_to_many_buffers_and_mipped_textures_share_one_barrier_before_and_one_after() {
    let rig = Rig::with(layout("nvidia"), untimed());
    let mut descriptor = rgba(16, 16).mip_level_count(5);
    descriptor.usage |= TextureUsage::TEXTURE_BINDING;
    let textures = [0; 100].map(|_| rig.device.create_texture(&descriptor).unwrap());
    let buffers = [0; 100].map(|_| Kind::Buffer.make(&rig, KIB));
    for _ in 0..2 {
        let cost = counting(&rig, || {
            for (texture, buffer) in textures.iter().zip(&buffers) {
                buffer.write(&rig, &[1; KIB as usize]).unwrap();
                for mip in 0..5 {
                    let (level, side) =
                        (TexelCopyTextureInfo::new(texture).mip_level(mip), 16 >> mip);
                    rig.queue
                        .write_texture(level, &[1u32; 256], Default::default(), [side, side, 1])
                        .unwrap();
                }
            }
            rig.run(|encoder| {
                textures
                    .iter()
                    .try_for_each(|it| encoder.use_texture(it, TextureAccess::SAMPLED).map(drop))?;
                buffers.iter().try_for_each(|buffer| buffer.declare(encoder))
            })
        });
        let commands = (cost.copy_commands, cost.image_copies, cost.image_clears + cost.fills);
        assert_eq!((cost.barriers, commands), (2, (1, 100, 0)));
    }
}

#[test]
fn new_textures_that_one_pass_declares_are_cleared_between_two_barriers() {
    let rig = Rig::with(layout("nvidia"), untimed());
    let textures = [0; 250].map(|_| Kind::Texture.make(&rig, KIB));
    let cost = counting(&rig, || {
        rig.run(|encoder| textures.iter().try_for_each(|it| it.declare(encoder)))
    });
    assert_eq!((cost.barriers, cost.image_clears), (2, 250));
    assert_same(&textures[249].read(&rig), &zeros(KIB));
}

#[test]
fn a_write_of_a_whole_level_is_not_cleared_first_however_many_pieces_it_takes() {
    let bc7 =
        TextureDescriptor::new([4096, 4096, 1], vk::Format::BC7_UNORM_BLOCK, rgba(1, 1).usage);
    let mut array = rgba(1024, 1024);
    array.size[2] = 9;
    let solid = array.dimension(TextureDimension::D3);
    let data = pattern(1, 64 * MIB);
    for (descriptor, size) in [
        (rgba(1920, 1080), 1920 * 1080 * 4),
        (rgba(4096, 4096), 64 * MIB),
        (bc7, 16 * MIB),
        (array, 36 * MIB),
        (solid, 36 * MIB),
    ] {
        let rig = quick(layout("nvidia"), untimed());
        let texture = rig.device.create_texture(&descriptor).unwrap();
        let cost = counting(&rig, || {
            write_whole(&rig.queue, &texture, &data).unwrap();
            rig.wait_idle();
        });
        assert_eq!((cost.image_clears, cost.barriers), (0, 1));
        assert_same(&read_whole(&rig.queue, &texture).unwrap(), &data[..size as usize]);
        assert_eq!(rig.device.counters().subresources_zeroed, 0);
    }
}

#[test]
fn the_rows_that_a_stalled_write_of_a_whole_level_did_not_reach_are_zeros() {
    let _watchdog = watchdog();
    let rig = Rig::with(layout("nvidia"), small_cap());
    let (texture, data) = (Kind::Texture.make(&rig, 4 * CAP), pattern(1, 4 * CAP));
    let mut cut_short = 0;
    // The poison stands for another resource's bytes.
    for (nth, texture) in (1..40).map(|nth| (nth, Kind::Texture.make(&rig, texture.size()))) {
        rig.emulator().fail(emulator::Fault::out_of_memory(nth).times(u64::MAX));
        let written =
            texture.write(&rig, &data).map_or_else(|error| error.bytes_written(), |()| 4 * CAP);
        rig.emulator().heal();
        cut_short += u64::from(0 < written && written < 4 * CAP);
        assert_same(
            &texture.read(&rig),
            &[&data[..written as usize], &zeros(4 * CAP - written)].concat(),
        );
    }
    assert!(cut_short > 0);
}

#[test]
fn a_video_frame_is_uploaded_with_no_wait_while_the_last_is_drawn() {
    for (size, cap) in
        [([1920, 1080], 32 * MIB), ([2560, 1440], 32 * MIB), (UHD, 64 * MIB), (UHD, 256 * MIB)]
    {
        each_kind_on_each_gpu(untimed().staging_cap(cap).stall_timeout(BRIEF), |rig, kind| {
            let target = kind.make_frame(rig, size);
            let data = pattern(1, target.size() + 4);
            let uniforms = Kind::Texture.make(rig, 64);
            rig.emulator().hold();
            target.draw(rig);
            for frame in 0..4 {
                // Only the last frame is unfinished, its upload included.
                let earlier = rig.emulator().held();
                let cost = counting(rig, || {
                    uniforms.write(rig, &data[..64]).unwrap();
                    target.write(rig, &data[frame..][..target.size() as usize]).unwrap();
                    target.draw(rig)
                });
                assert!(cost.submits <= 6 && cost.barriers <= 4, "{cost:?}");
                rig.emulator().release(earlier);
            }
            assert_eq!(rig.device.counters().waits, 0);
            rig.emulator().resume();
            assert_same(&target.read(rig), &data[3..][..target.size() as usize]);
        });
    }
}

#[test]
fn the_gaps_in_strided_instances_take_few_commands_whenever_they_were_written() {
    for gpu in BOTH_KINDS {
        for (count, submits_first) in [(100_000, false), (100_000, true), (17, false), (16, true)] {
            let rig = quick(layout(gpu), untimed());
            rig.emulator().set_poison(true);
            let buffer = Kind::Buffer.make(&rig, 64 * count);
            let WorkloadResource::Buffer(raw) = &buffer else { panic!() };
            let cost = counting(&rig, || {
                (0..count)
                    .for_each(|index| rig.queue.write_buffer(raw, 64 * index, &[7u8; 48]).unwrap());
                if submits_first {
                    rig.wait_idle();
                }
                buffer.draw(&rig)
            });
            assert!(cost.fills <= 16 && cost.copy_commands <= 3, "{cost:?}");
            assert_same(
                &buffer.read(&rig),
                &[&[7; 48][..], &[0; 16]].concat().repeat(count as usize),
            );
        }
    }
}

/// Runs `work` on a GPU that is a frame behind: each time it waits, all that is submitted finishes.
fn round_trips(rig: &Rig, work: impl FnOnce() + Send) -> u64 {
    let (emulator, is_done, mut trips) = (rig.emulator(), AtomicBool::new(false), 0);
    emulator.hold();
    thread::scope(|scope| {
        scope.spawn(|| {
            work();
            is_done.store(true, SeqCst);
        });
        while !is_done.load(SeqCst) {
            // With the queue locked nothing more is submitted, so one trip is all that is held now.
            rig.queue.with_lock(|_| {
                if emulator.waiters() > 0 && emulator.held() > 0 {
                    emulator.release(emulator.held());
                    until(|| emulator.waiters() == 0);
                    trips += 1;
                }
            });
            thread::sleep(std::time::Duration::from_micros(200));
        }
    });
    emulator.resume();
    trips
}

#[test]
fn a_large_write_uses_its_whole_share_of_the_cap_for_each_round_trip() {
    let data = pattern(1, 256 * MIB);
    for (cap, most) in [(32 * MIB, 12), (128 * MIB, 4)] {
        for kind in KINDS {
            let (_watchdog, rig) =
                (watchdog(), quick(layout("nvidia"), untimed().staging_cap(cap)));
            let target = kind.make_frame(&rig, [8192; 2]);
            let trips = round_trips(&rig, || {
                target.write(&rig, &data).unwrap();
                rig.wait_idle();
            });
            assert!(
                (256 * MIB / cap..=most).contains(&trips),
                "{kind:?}: {trips} at a cap of {cap}"
            );
            assert!(rig.emulator().heap_usage()[1].peak <= cap);
        }
    }
}

#[test]
fn a_few_uncached_bytes_are_read_in_place() {
    for size in [4, 64, 512] {
        let rig = Rig::with(layout("mali"), untimed());
        let (input, output, data) =
            (rig.buffer(size, COPY), rig.buffer(size, COPY), pattern(1, size));
        let cost = counting(&rig, || {
            rig.queue.write_buffer(&input, 0, &data).unwrap();
            rig.copy(&input, &output);
            assert_same(&rig.read(&output), &data);
        });
        assert_eq!((cost.submits, cost.copy_commands), (1, 1));
    }
}

#[test]
fn no_barrier_goes_to_the_host_for_a_buffer_that_the_cpu_can_never_touch() {
    let rig = Rig::on("intel");
    let bindless = rig.buffer(64, COPY | Usage::STORAGE);
    bindless.use_always(Access::STORAGE_WRITE).unwrap();
    let buffers = [
        rig.buffer(64, Usage::STORAGE),
        bindless,
        rig.buffer(64, Usage::STORAGE | Usage::COPY_SRC),
    ];
    let write =
        |buffer| rig.run(|encoder| encoder.use_buffer(buffer, .., Access::STORAGE_WRITE).map(drop));
    assert_eq!(buffers.each_ref().map(|it| counting(&rig, || write(it)).host_barriers), [0, 0, 1]);
}

#[test]
fn steady_upload_and_readback_of_4k_frames_allocates_no_memory() {
    each_kind_on_each_gpu(untimed(), |rig, kind| {
        let target = kind.make_frame(rig, UHD);
        let data = pattern(1, target.size());
        let frame = |_| {
            target.write(rig, &data).unwrap();
            target.draw(rig);
            assert!(target.read(rig) == data);
        };
        (0..3).for_each(frame);
        assert_eq!(counting(rig, || (0..4).for_each(frame)).allocations, 0);
    });
}
