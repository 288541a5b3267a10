//! Handles can be dropped in any order, on any thread. The last one waits for the GPU.

use std::any::Any;
use std::sync::Arc;
use std::thread;

use vkstage::ash::vk;
use vkstage::*;

use crate::support::*;

/// One handle of each sort that owns something. They share resources, and their work is in flight.
fn handles(device: Device) -> Result<[Box<dyn Any>; 6]> {
    let queue = device.queue();
    let buffer = device.create_buffer(&BufferDescriptor::new(64, READBACK))?;
    let texture = device.create_texture(&rgba(4, 1))?;
    let mut ring = StagingRing::new(&device, 128, 128);
    let encode = |encoder: &mut CommandEncoder| {
        encoder.copy_texture_to_buffer(&texture, &buffer, Default::default(), texture.size())?;
        encoder.use_buffer(&buffer, .., Access::TRANSFER_WRITE)?;
        encoder.use_texture(&texture, TextureAccess::TRANSFER_READ)?;
        // SAFETY: it records nothing.
        unsafe { encoder.record_raw(|_| ()) }
    };
    let [mut submitted, mut unsubmitted] = [0; 2].map(|_| device.create_command_encoder());
    encode(&mut submitted)?;
    encode(&mut unsubmitted)?;
    let submission = queue.submit([submitted.finish()?])?;
    write_whole(&queue, &texture, &[1; 16])?;
    let view = ring.write::<u8>(&mut unsubmitted, &buffer, ..)?;
    let request = buffer.map_async(MapMode::Read, ..)?;
    Ok([
        Box::new((device, queue, ring)),
        Box::new(buffer),
        Box::new(texture),
        Box::new(view),
        Box::new(unsubmitted),
        Box::new((request, submission)),
    ])
}

#[test]
fn all_720_orders_free_everything() {
    let _watchdog = watchdog();
    let host = Rig::any("mali", untimed());
    // On a device, the validation layer reports what is left when the host is destroyed.
    let objects = || host.emulated().map(|it| it.leaks().len());
    let hosts_objects = objects();
    for order in 0..720 {
        adopting(&host.device, untimed().staging_cap(64 * KIB), |device| {
            let (mut left, mut digits) = (Vec::from(handles(device.unwrap()).unwrap()), order);
            while let count @ 1.. = left.len() {
                drop(left.remove(digits % count));
                digits /= count;
            }
        });
        assert_eq!(objects(), hosts_objects, "order {order}");
    }
}

#[test]
fn any_handle_can_be_the_last_and_waits_for_the_gpu() {
    let _watchdog = watchdog();
    let machine = Machine::new(layout("nvidia"));
    for last in 0..6 {
        machine.emulator.hold();
        thread::scope(|scope| {
            let dropping = scope.spawn(|| {
                let mut handles = handles(machine.open(untimed()).unwrap()).unwrap();
                handles.swap(last, 5);
            });
            until(|| machine.emulator.waiters() == 1 || dropping.is_finished());
            let was_waiting = !dropping.is_finished();
            machine.emulator.resume();
            assert!(was_waiting);
        });
        machine.assert_torn_down();
    }
}

#[test]
fn a_waker_can_own_the_last_handle() {
    let _watchdog = watchdog();
    let machine = Machine::new(layout("nvidia"));
    let device = machine.open(untimed()).unwrap();
    device.create_buffer_init(&BufferInitDescriptor::new(&[1u32], COPY)).unwrap();
    machine.emulator.hold();
    // As an executor's task does, the waker owns the future that it is registered with.
    let task = Arc::new(std::sync::Mutex::new(device.queue().submit([]).unwrap()));
    let owner = task.clone();
    let owning_waker = waker(move || drop(owner.lock()));
    assert!(poll_with(&mut *task.lock().unwrap(), &owning_waker).is_pending());
    drop((device, task, owning_waker));
    machine.emulator.resume();
    until(|| machine.emulator.leaks().is_empty());
    machine.assert_torn_down();
}

#[test]
fn teardown_waits_for_the_engines_own_submits_that_use_a_bindless_buffer() {
    let _watchdog = watchdog();
    let machine = Machine::new(layout("nvidia"));
    let device = machine.open(untimed()).unwrap();
    let buffer = device.create_buffer(&BufferDescriptor::new(64, Usage::STORAGE)).unwrap();
    buffer.use_always(Access::STORAGE_READ).unwrap();
    device.wait_idle(FOREVER).unwrap();
    machine.emulator.hold();
    let work = [vk::SubmitInfo::default()];
    // SAFETY: the queue's lock is held. The library cannot see whether this uses the buffer.
    device.queue().with_lock(|queue| unsafe {
        device.raw().device.queue_submit(queue, &work, vk::Fence::null()).unwrap();
    });
    let dropping = thread::spawn(move || drop((buffer, device)));
    until(|| machine.emulator.waiters() == 1 || dropping.is_finished());
    let allocations = machine.emulator.live_allocations();
    machine.emulator.resume();
    dropping.join().unwrap();
    assert_eq!(allocations, 1, "the buffer was freed while the GPU could be using it");
    machine.assert_torn_down();
}

#[test]
fn an_empty_buffer_that_raw_commands_bind_lives_until_they_finish() {
    let rig = Rig::any("nvidia", Options::default());
    let mesh = rig.buffer(0, Usage::VERTEX);
    rig.hold();
    rig.run(|encoder| {
        let (raw, device) =
            (encoder.use_buffer(&mesh, .., Access::VERTEX)?, &rig.device.raw().device);
        // SAFETY: the use is declared.
        unsafe {
            encoder.record_raw(|commands| {
                device.cmd_bind_vertex_buffers(commands, 0, &[raw.buffer], &[raw.offset])
            })
        }
    });
    drop(mesh);
    rig.device.trim().unwrap();
    assert_eq!(rig.live_allocations(), 1);
    rig.resume();
    rig.device.trim().unwrap();
    assert_eq!(rig.live_allocations(), 0);
}

#[test]
fn the_last_handle_can_be_dropped_under_a_lock_that_a_waker_is_waiting_for() {
    use std::sync::{Arc, Barrier, Mutex};
    use std::task::{Context, Wake, Waker};

    struct Executor(Barrier, Mutex<()>);
    impl Wake for Executor {
        fn wake(self: Arc<Self>) {
            self.0.wait();
            drop(self.1.lock());
        }
    }

    let _watchdog = watchdog();
    let rig = Rig::any("nvidia", Options::default());
    let (emulator, buffer) = (rig.emulated().cloned(), rig.buffer(4, COPY));
    let executor = Arc::new(Executor(Barrier::new(2), Mutex::new(())));
    let _held = executor.1.lock();
    rig.hold();
    let mut submission = rig.run(|encoder| encoder.clear_buffer(&buffer, ..));
    let waker = Waker::from(executor.clone());
    assert!(
        std::pin::Pin::new(&mut submission).poll(&mut Context::from_waker(&waker)).is_pending()
    );
    rig.resume();
    executor.0.wait();
    drop((submission, buffer, rig));
    emulator.inspect(|it| assert_eq!(it.leaks(), [""; 0]));
}
