//! Handing exclusive resources from one family to another.

use super::*;

const TO_MAIN: [u32; 2] = [TRANSFER, MAIN];
const TO_READ: [Layout; 2] = [WRITTEN, READ];

#[test]
fn an_image_is_released_and_acquired_with_one_change_of_layout() {
    let rig = three_queues();
    let [main, transfer, compute] = TestQueue::all(&rig);
    let [source, seen] = [(); 2].map(|()| shared_buffer(&rig, &[MAIN, TRANSFER]));
    source.set(7);
    for version in [Version::Original, Version::Two] {
        let loaded = |then: &dyn Fn(&Encoder, vk::Image)| {
            let image = rig.bound_image(texture_info());
            transfer.run(|it| {
                it.change_layout(image, TO_WRITE);
                it.upload(source, image, all_texels());
                then(it, image);
            });
            image
        };
        let released = |families, layouts| {
            loaded(&|it, image| it.image_barrier(version, TRANSFER, image, families, layouts))
        };
        let acquire = |image, layouts| {
            main.run(|it| it.image_barrier(version, MAIN, image, TO_MAIN, layouts))
        };
        let read = |image| main.run(|it| it.download(image, seen, all_texels()));
        let before = rig.emulator.violations().len();

        seen.set(0);
        let image = released(TO_MAIN, TO_READ);
        acquire(image, TO_READ);
        read(image);
        assert_eq!(seen.read()[..256], [7; 256]);
        acquire(released(TO_MAIN, [WRITTEN; 2]), [WRITTEN; 2]);
        for discarded in [loaded(&|_, _| ()), released(TO_MAIN, TO_READ)] {
            main.run(|it| it.change_layout(discarded, TO_WRITE));
        }
        let replaced = loaded(&|_, _| ());
        main.run(|it| it.upload(source, replaced, all_texels()));
        assert_eq!(rig.emulator.violations()[before..], [""; 0]);

        let kept = || loaded(&|it, image| it.change_layout(image, TO_READ));
        read(kept());
        rig.claim_violation("without ownership: family 1 wrote it and has not released it");
        read(released(TO_MAIN, TO_READ));
        rig.claim_violation("without ownership: it was released from family 1 to 0");
        let updated = loaded(&|_, _| ());
        main.run(|it| it.upload(source, updated, all_texels().image_extent(IMAGE_EXTENT.width(4))));
        rig.claim_violation("ownership");
        for (image, layouts) in [
            (kept(), TO_READ),
            (released([TRANSFER, COMPUTE], TO_READ), TO_READ),
            (released(TO_MAIN, TO_READ), [READ; 2]),
        ] {
            acquire(image, layouts);
            rig.claim_violation("without ownership: no release matches its acquire");
        }
        compute.record(|it| it.image_barrier(version, COMPUTE, image, TO_MAIN, TO_READ));
        rig.claim_violation("no party to an ownership transfer");
    }
}

#[test]
fn a_buffer_is_owned_by_the_byte() {
    let rig = three_queues();
    let [main, transfer, compute] = TestQueue::all(&rig);
    let (buffer, seen) =
        (rig.buffer(NVIDIA_HOST, 256).unwrap(), shared_buffer(&rig, &[MAIN, TRANSFER]));
    let read = |bytes| main.run(|it| it.copy(buffer, seen, bytes));
    // The acquire is submitted first, and its semaphore puts it second.
    main.submit(Some((transfer.done, 1)), |it| it.buffer_barrier(buffer, 16..32, TO_MAIN));
    transfer.run(|it| {
        it.fill(buffer, 0..64, 1);
        it.buffer_barrier(buffer, 16..32, TO_MAIN);
    });
    main.run(|it| it.fill(buffer, 32..40, 2));
    read(16..40);
    read(64..256);
    assert_eq!(rig.emulator.violations(), [""; 0]);

    for bytes in [12..20, 36..44] {
        read(bytes);
        rig.claim_violation("ownership");
    }
    compute.record(|it| it.fill(seen, 0..4, 1));
    rig.claim_violation("is CONCURRENT and does not list it");
}

#[test]
fn a_barrier_that_changes_nothing_is_no_use() {
    let rig = three_queues();
    let [main, transfer, _] = TestQueue::all(&rig);
    let buffer = rig.buffer(NVIDIA_HOST, 256).unwrap();
    transfer.run(|it| it.fill(buffer, 0..256, 1));
    main.run(|it| {
        it.buffer_barrier(buffer, 0..256, NO_OWNERSHIP_TRANSFER);
        it.fill(buffer, 0..256, 2);
    });
    // Nor does a CONCURRENT buffer change hands, so this acquire needs no release.
    let shared = shared_buffer(&rig, &[MAIN, TRANSFER]);
    main.run(|it| it.buffer_barrier(shared, 0..256, [COMPUTE, TRANSFER]));
    assert_eq!(rig.emulator.violations(), [""; 0]);
}

#[test]
fn a_family_that_renders_may_have_replaced_what_it_can_render_to() {
    let rig = three_queues();
    let [main, transfer, _] = TestQueue::all(&rig);
    let release_from_main = |usage| {
        let image = rig.bound_image(texture_info().usage(texture_info().usage | usage));
        transfer.run(|it| it.change_layout(image, TO_WRITE));
        main.run(|it| it.image_barrier(Version::Original, MAIN, image, [MAIN, COMPUTE], TO_READ));
    };
    release_from_main(vk::ImageUsageFlags::COLOR_ATTACHMENT);
    rig.claim_violation("ownership");

    let (device, size) = (&rig.device, vk::Extent2D { width: 8, height: 8 });
    let subpasses = [vk::SubpassDescription::default()];
    // SAFETY: the structures are valid, and the rig destroys the objects after their last use.
    unsafe {
        let info = vk::RenderPassCreateInfo::default().subpasses(&subpasses);
        let pass = device.create_render_pass(&info, None).unwrap();
        let pass = rig.own(pass, ash::Device::destroy_render_pass);
        let info = vk::FramebufferCreateInfo::default().render_pass(pass).width(8).height(8);
        let framebuffer = device.create_framebuffer(&info.layers(1), None).unwrap();
        let begin = vk::RenderPassBeginInfo::default()
            .render_pass(pass)
            .framebuffer(rig.own(framebuffer, ash::Device::destroy_framebuffer))
            .render_area(size.into());
        main.run(|it| {
            device.cmd_begin_render_pass(it.raw, &begin, vk::SubpassContents::INLINE);
            device.cmd_end_render_pass(it.raw);
        });
    }
    // Only the second is reported: nothing unseen can write an image that is only sampled.
    release_from_main(vk::ImageUsageFlags::COLOR_ATTACHMENT);
    assert_eq!(rig.emulator.violations().len(), 1);
    release_from_main(vk::ImageUsageFlags::SAMPLED);
    rig.claim_violation("ownership");
}
