//! What each family can run, and in what blocks it copies images.

use super::*;

#[test]
fn a_family_runs_only_its_own_commands() {
    use vk::PipelineStageFlags as Stage;
    let rig = three_queues();
    let test_queues = TestQueue::all(&rig);
    let [from, to] = [(); 2].map(|()| rig.bound_image(texture_info()));
    let bytes = rig.bound_image(texture_info().format(vk::Format::R8_UNORM));
    let buffer = shared_buffer(&rig, &[MAIN, TRANSFER, COMPUTE]);
    let corners = [vk::Offset3D::default(), vk::Offset3D { x: 8, y: 8, z: 1 }];
    let blit = vk::ImageBlit {
        src_subresource: level(0),
        src_offsets: corners,
        dst_subresource: level(0),
        dst_offsets: corners,
    };
    let runs_only_on = |families: &[u32], command: &dyn Fn(&Encoder)| {
        for test_queue in &test_queues {
            let before = rig.emulator.violations().len();
            test_queue.record(command);
            if !families.contains(&test_queue.family) {
                rig.claim_violation("cannot run");
            } else {
                assert_eq!(rig.emulator.violations()[before..], [""; 0]);
            }
        }
    };
    runs_only_on(&[MAIN, TRANSFER, COMPUTE], &|it| {
        it.upload(buffer, bytes, all_texels().buffer_offset(4))
    });
    runs_only_on(&[MAIN, COMPUTE], &|it| it.upload(buffer, bytes, all_texels().buffer_offset(2)));
    // SAFETY: the commands are valid on the real queue, and are never submitted.
    unsafe {
        runs_only_on(&[MAIN], &|it| {
            it.device.cmd_blit_image(it.raw, from, READ, to, WRITTEN, &[blit], vk::Filter::NEAREST)
        });
        runs_only_on(&[MAIN, COMPUTE], &|it| {
            it.device.cmd_clear_color_image(
                it.raw,
                to,
                WRITTEN,
                &Default::default(),
                &[WHOLE_IMAGE],
            )
        });
        runs_only_on(&[MAIN], &|it| {
            let area = vk::Extent2D { width: 8, height: 8 }.into();
            it.device.cmd_set_scissor(it.raw, 0, &[area]);
        });
        for (stage, families) in [
            (Stage::FRAGMENT_SHADER, &[MAIN][..]),
            (Stage::COMPUTE_SHADER, &[MAIN, COMPUTE]),
            (Stage::DRAW_INDIRECT, &[MAIN, COMPUTE]),
            (Stage::ALL_COMMANDS, &[MAIN, TRANSFER, COMPUTE]),
        ] {
            runs_only_on(families, &|it| {
                it.device.cmd_pipeline_barrier(
                    it.raw,
                    Stage::TRANSFER,
                    stage,
                    Default::default(),
                    &[],
                    &[],
                    &[],
                )
            });
            let stage = vk::PipelineStageFlags2::from_raw(stage.as_raw().into());
            let barriers = [vk::MemoryBarrier2::default().src_stage_mask(stage)];
            let info = vk::DependencyInfo::default().memory_barriers(&barriers);
            runs_only_on(families, &|it| it.device.cmd_pipeline_barrier2(it.raw, &info));
        }
    }
    test_queues[1].submit_recorded(None, test_queues[0].record(|_| ()), vk::Fence::null());
    rig.claim_violation("queue 0 of family 1 cannot run COMMAND_BUFFER");
}

#[test]
fn image_copies_keep_to_the_granularity() {
    use vk::Format as F;
    let (plain, compressed) = (F::R8_UNORM, F::BC1_RGB_UNORM_BLOCK);
    // Each case is a format, a mip level of a 72 x 40 image, a corner, a size, and whether it fits.
    let in_blocks = [
        (plain, 0, [16, 8], [32, 16], true),
        (plain, 0, [64, 32], [8, 8], true),
        (plain, 1, [32, 16], [4, 4], true),
        (plain, 0, [32, 16], [4, 8], false),
        (plain, 0, [8, 0], [64, 8], false),
        (plain, 0, [0, 0], [16, 4], false),
        (compressed, 0, [64, 32], [8, 8], true),
        (compressed, 0, [0, 0], [64, 32], true),
        (compressed, 2, [0, 0], [18, 10], true),
        (compressed, 0, [0, 0], [16, 32], false),
        (compressed, 0, [0, 8], [64, 32], false),
    ];
    let whole_levels = [
        (plain, 1, [0, 0], [36, 20], true),
        (plain, 0, [0, 0], [72, 32], false),
        (plain, 0, [0, 8], [72, 32], false),
    ];
    for ([width, height, depth], cases) in [([16, 8, 8], &in_blocks[..]), ([0; 3], &whole_levels)] {
        let mut gpu = layout("nvidia");
        gpu.queue_families[1].min_image_transfer_granularity =
            vk::Extent3D { width, height, depth };
        let rig = with_queues(gpu, &[(TRANSFER, 1)]);
        let (test_queue, buffer) =
            (TestQueue::new(&rig, TRANSFER), rig.buffer(NVIDIA_HOST, 4096).unwrap());
        for &(format, mip_level, [x, y], [width, height], fits) in cases {
            let info = texture_info().extent(IMAGE_EXTENT.width(72).height(40)).mip_levels(3);
            let [image, other] = [(); 2].map(|()| rig.bound_image(info.format(format)));
            let (at, extent) =
                (vk::Offset3D { x, y, z: 0 }, vk::Extent3D { width, height, depth: 1 });
            let region = all_texels()
                .image_subresource(level(mip_level))
                .image_offset(at)
                .image_extent(extent);
            let before = rig.emulator.violations().len();
            let judge = || match fits {
                true => assert_eq!(rig.emulator.violations()[before..], [""; 0]),
                false => rig.claim_violation("granularity"),
            };
            test_queue.record(|it| it.upload(buffer, image, region));
            judge();
            test_queue.record(|it| it.download(image, buffer, region));
            judge();
            // The source starts at 0, so only the target can be off by its corner alone.
            if (width, height) == (64, 8) {
                let layers = level(mip_level);
                let copy = vk::ImageCopy::default().src_subresource(layers).dst_subresource(layers);
                let copy = [copy.dst_offset(at).extent(extent)];
                // SAFETY: the region is within both images.
                test_queue.record(|it| unsafe {
                    it.device.cmd_copy_image(it.raw, other, READ, image, WRITTEN, &copy)
                });
                judge();
            }
        }
    }
}
