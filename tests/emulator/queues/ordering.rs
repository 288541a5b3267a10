//! A use on one queue must come after another queue's write.

use super::*;

const UNORDERED: &str = "no semaphore or host wait after a write by queue 0 of family 1";

#[test]
fn a_use_needs_a_semaphore_or_a_host_that_saw_the_write_finish() {
    let rig = three_queues();
    let [main, transfer, compute] = TestQueue::all(&rig);
    let [written, seen] = [(); 2].map(|()| shared_buffer(&rig, &[MAIN, TRANSFER]));
    // `between` gives what the reader waits for.
    let write_then_read = |between: &dyn Fn(Signal, vk::Fence) -> Option<Signal>| {
        let (fence, write) =
            (rig.fence().unwrap(), transfer.record(|it| it.fill(written, 0..4, 1)));
        let done = transfer.submit_recorded(None, write, fence);
        main.submit(between(done, fence), |it| it.copy(written, seen, 0..4));
        rig.device_idle().unwrap();
    };
    let on_host = |observe: &dyn Fn(Signal, vk::Fence)| {
        write_then_read(&|done, fence| {
            observe(done, fence);
            None
        });
    };
    write_then_read(&|done, _| Some(done));
    write_then_read(&|done, _| Some(compute.submit(Some(done), |_| ())));
    on_host(&|(done, value), _| rig.wait(done, value, u64::MAX).unwrap());
    on_host(&|(done, value), _| wait_until(|| rig.counter(done) == Ok(value)));
    on_host(&|_, fence| rig.wait_fence(fence, u64::MAX).unwrap());
    // SAFETY: the fence is alive.
    on_host(&|_, fence| wait_until(|| unsafe { rig.device.get_fence_status(fence) } == Ok(true)));
    on_host(&|_, _| transfer.idle());
    on_host(&|_, _| rig.device_idle().unwrap());
    on_host(&|done, _| {
        compute.submit(Some(done), |_| ());
        compute.idle();
    });
    assert_eq!(rig.emulator.violations(), [""; 0]);

    on_host(&|_, _| compute.run(|_| ()));
    rig.claim_violation(UNORDERED);
    write_then_read(&|(done, value), _| Some((done, value - 1)));
    rig.claim_violation(UNORDERED);

    rig.emulator.hold_queue(TRANSFER, 0);
    let (done, value) = transfer.submit(None, |it| it.fill(written, 0..4, 1));
    assert_eq!(rig.wait(done, value, 0), Err(vk::Result::TIMEOUT));
    main.run(|it| it.buffer_barrier(written, 0..4, NO_OWNERSHIP_TRANSFER));
    main.run(|it| it.copy(written, seen, 0..4));
    rig.claim_violation(UNORDERED);
}

#[test]
fn only_the_bytes_and_subresources_that_were_written_count() {
    let rig = three_queues();
    let [main, transfer, _] = TestQueue::all(&rig);
    let [buffer, other] = [(); 2].map(|()| shared_buffer(&rig, &[MAIN, TRANSFER]));
    let info = texture_info().mip_levels(2).sharing_mode(vk::SharingMode::CONCURRENT);
    let image = rig.bound_image(info.queue_family_indices(&[MAIN, TRANSFER]));
    let small =
        all_texels().image_subresource(level(1)).image_extent(IMAGE_EXTENT.width(4).height(4));
    main.run(|it| it.change_layout(image, TO_WRITE));
    // The first write is from before the other queue had any work.
    main.submit(None, |it| {
        it.fill(buffer, 32..64, 1);
        it.upload(other, image, small);
    });
    transfer.run(|it| {
        it.fill(buffer, 64..68, 2);
        it.copy(other, buffer, 1024..1028);
    });
    transfer.run(|it| it.upload(buffer, image, all_texels().buffer_row_length(16)));
    assert_eq!(rig.emulator.violations(), [""; 0], "the written bytes lie between two rows");

    transfer.run(|it| it.upload(buffer, image, all_texels()));
    rig.claim_violation("uses bytes 0..256 of BUFFER");
    transfer.run(|it| it.fill(buffer, 60..68, 2));
    rig.claim_violation("semaphore");
    transfer.run(|it| it.upload(other, image, small));
    rig.claim_violation("uses mip level 1, layer 0 of IMAGE");
}

#[test]
fn a_secondary_command_buffer_counts_where_it_runs() {
    let rig = three_queues();
    let ([main, transfer, _], device) = (TestQueue::all(&rig), &rig.device);
    let buffer = shared_buffer(&rig, &[MAIN, TRANSFER]);
    let info = vk::CommandBufferAllocateInfo::default()
        .command_pool(rig.commands_for(TRANSFER).unwrap().pool)
        .level(vk::CommandBufferLevel::SECONDARY)
        .command_buffer_count(1);
    let inherited = vk::CommandBufferInheritanceInfo::default();
    let begin = vk::CommandBufferBeginInfo::default().inheritance_info(&inherited);
    // SAFETY: the structures are valid, and the secondary is recorded before its only submission.
    unsafe {
        let raw = device.allocate_command_buffers(&info).unwrap()[0];
        device.begin_command_buffer(raw, &begin).unwrap();
        Encoder { device, raw }.fill(buffer, 0..4, 1);
        device.end_command_buffer(raw).unwrap();
        main.record(|it| device.cmd_execute_commands(it.raw, &[raw]));
        rig.claim_violation("cannot run a command buffer of family 1");
        transfer.submit(None, |it| device.cmd_execute_commands(it.raw, &[raw]));
    }
    main.run(|it| it.fill(buffer, 0..4, 2));
    rig.claim_violation(UNORDERED);
}
