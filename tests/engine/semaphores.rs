//! The engine's own command buffers, semaphores and fences, in the library's submits.

use std::time::Duration;

use ash::vk::{self, PipelineStageFlags as Stages, SemaphoreType};
use vkstage::*;

use crate::common::*;
use crate::kit::{DATA, Engine};

fn counter(engine: &Engine, semaphore: vk::Semaphore) -> u64 {
    // SAFETY: it is a live timeline semaphore.
    unsafe { engine.vk.get_semaphore_counter_value(semaphore) }.unwrap()
}

fn signal(engine: &Engine, semaphore: vk::Semaphore, value: u64) {
    let info = vk::SemaphoreSignalInfo::default().semaphore(semaphore).value(value);
    // SAFETY: it is a live timeline semaphore, which nothing else signals.
    unsafe { engine.vk.signal_semaphore(&info) }.unwrap();
}

fn wait_for(engine: &Engine, fence: vk::Fence) {
    // SAFETY: the fence is alive, and has been submitted.
    unsafe { engine.vk.wait_for_fences(&[fence], true, u64::MAX) }.unwrap();
}

#[test]
fn an_engines_command_buffer_runs_between_its_semaphores_frame_after_frame() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let (from, to) = (rig.buffer(4, DATA), rig.buffer(4, DATA));
        let [acquired, rendered] = [(); 2].map(|()| engine.semaphore(SemaphoreType::BINARY));
        let (raw_from, raw_to) = (from.raw().unwrap(), to.raw().unwrap());
        // SAFETY: each submit below declares both uses.
        let own = unsafe {
            engine.record(|commands| engine.record_increment(commands, raw_from, raw_to))
        };

        for frame in 0..3u32 {
            let fence = engine.fence();
            rig.queue.write_buffer(&from, 0, &[frame * 10]).unwrap();
            let mut encoder = rig.device.create_command_encoder();
            encoder.use_buffer(&from, .., Access::STORAGE_READ).unwrap();
            encoder.use_buffer(&to, .., Access::STORAGE_WRITE).unwrap();
            let descriptor = SubmitDescriptor::default()
                .wait(acquired, Stages::ALL_COMMANDS)
                .signal(rendered)
                .fence(fence);
            // SAFETY: the two bare submits stand for an acquire and a present, so each signal has
            // one wait. The last frame's read has waited for the command buffer.
            unsafe {
                engine.submit(vk::SubmitInfo::default().signal_semaphores(&[acquired]));
                encoder.execute_raw(own);
                rig.queue.submit_with(&descriptor, [encoder.finish().unwrap()]).unwrap();
                let present =
                    vk::SubmitInfo::default().wait_dst_stage_mask(&[Stages::ALL_COMMANDS]);
                engine.submit(present.wait_semaphores(&[rendered]));
            }
            wait_for(&engine, fence);
            assert_eq!(rig.words(&to), [frame * 10 + 1]);
        }
    }
}

#[test]
fn a_submission_waits_for_the_engines_timeline_and_then_signals_another() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let [host_timeline, done] = [(); 2].map(|()| engine.semaphore(SemaphoreType::TIMELINE));
        let (from, to) = (rig.holding(&[1], DATA), rig.buffer(4, DATA));
        let mut encoder = rig.device.create_command_encoder();
        engine.increment(&mut encoder, &from, &to).unwrap();
        let descriptor = SubmitDescriptor::default()
            .wait_timeline(host_timeline, 5, Stages::ALL_COMMANDS)
            .signal_timeline(done, 9);
        // SAFETY: `host_timeline` is signalled below, before anything can fail.
        let submission =
            unsafe { rig.queue.submit_with(&descriptor, [encoder.finish().unwrap()]) }.unwrap();

        signal(&engine, host_timeline, 4);
        let waited =
            submission.wait_timeout(Duration::from_millis(2)).map_err(|error| error.kind());
        let early = (waited, submission.is_done(), counter(&engine, done));
        signal(&engine, host_timeline, 5);
        assert_eq!(early, (Err(ErrorKind::Timeout), Ok(false), 0));

        assert_eq!(rig.words(&to), [2]);
        let (semaphores, values) = ([done], [9]);
        let info = vk::SemaphoreWaitInfo::default().semaphores(&semaphores).values(&values);
        // SAFETY: it is a live timeline semaphore.
        unsafe { engine.vk.wait_semaphores(&info, 60_000_000_000) }.unwrap();
    }
}

#[test]
fn a_submit_of_nothing_still_signals() {
    for rig in real_and([layout("nvidia")], Options::default()) {
        let engine = Engine::new(&rig.device);
        let (done, fence) = (engine.semaphore(SemaphoreType::TIMELINE), engine.fence());
        let nothing = SubmitDescriptor::default;
        for descriptor in [nothing().signal_timeline(done, 3), nothing().fence(fence)] {
            // SAFETY: both are new.
            unsafe { rig.queue.submit_with(&descriptor, []) }.unwrap();
        }
        wait_for(&engine, fence);
        assert_eq!(counter(&engine, done), 3);
    }
}

#[test]
fn a_refused_submit_leaves_its_semaphores_and_fence_unused() {
    let rig = Rig::real();
    let engine = Engine::new(&rig.device);
    let (done, fence) = (engine.semaphore(SemaphoreType::TIMELINE), engine.fence());
    let descriptor = SubmitDescriptor::default().signal_timeline(done, 1).fence(fence);
    let mut encoder = rig.device.create_command_encoder();
    encoder.clear_buffer(&rig.mapped(4, COPY), ..).unwrap();
    // SAFETY: both are new.
    let refused = unsafe { rig.queue.submit_with(&descriptor, [encoder.finish().unwrap()]) };
    assert_eq!(kind(refused), ErrorKind::Validation);
    rig.wait_idle();
    assert_eq!(counter(&engine, done), 0);

    // SAFETY: they are still unused, or else validation objects.
    unsafe { rig.queue.submit_with(&descriptor, []) }.unwrap();
    wait_for(&engine, fence);
}

#[test]
fn the_timeline_reaches_each_submissions_value_as_it_finishes() {
    let rig = Rig::on("nvidia");
    let (engine, buffer) = (Engine::new(&rig.device), rig.buffer(4, COPY));
    rig.hold();
    let submissions = [(); 3].map(|()| rig.run(|encoder| encoder.clear_buffer(&buffer, ..)));
    for submission in &submissions {
        assert!(counter(&engine, submission.semaphore()) < submission.value());
        rig.emulator().release(1);
        assert_eq!(counter(&engine, submission.semaphore()), submission.value());
    }
    assert_eq!(rig.queue.submit([]).unwrap().value(), submissions[2].value());
}

/// Software drivers have one queue, so it plays both parts.
#[test]
fn a_buffer_is_lent_to_another_queue_and_taken_back() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let (from, to) = (rig.recycled(8, DATA), rig.buffer(8, DATA));
        rig.queue.write_buffer(&from, 4, &[6u32]).unwrap();
        let declare = |encoder: &mut CommandEncoder| {
            encoder.use_buffer(&from, .., Access::STORAGE_READ)?;
            encoder.use_buffer(&to, .., Access::STORAGE_WRITE).map(drop)
        };
        let ready = rig.run(declare);

        let (done, raws) = (engine.semaphore(SemaphoreType::TIMELINE), [from.raw(), to.raw()]);
        let [raw_from, raw_to] = raws.map(Result::unwrap);
        let (waits, wait_values, signals) = ([ready.semaphore()], [ready.value()], [done]);
        let mut values = vk::TimelineSemaphoreSubmitInfo::default()
            .wait_semaphore_values(&wait_values)
            .signal_semaphore_values(&[1]);
        let mut encoder = rig.device.create_command_encoder();
        declare(&mut encoder).unwrap();
        // SAFETY: the engine's work comes after `ready`, and before the submit that takes it back.
        unsafe {
            let own =
                [engine.record(|commands| engine.record_increment(commands, raw_from, raw_to))];
            engine.submit(
                vk::SubmitInfo::default()
                    .wait_semaphores(&waits)
                    .wait_dst_stage_mask(&[Stages::ALL_COMMANDS])
                    .command_buffers(&own)
                    .signal_semaphores(&signals)
                    .push_next(&mut values),
            );
            let back = SubmitDescriptor::default().wait_timeline(done, 1, Stages::ALL_COMMANDS);
            rig.queue.submit_with(&back, [encoder.finish().unwrap()]).unwrap();
        }
        rig.queue.write_buffer(&from, 0, &[50u32, 50]).unwrap();
        assert_eq!(rig.words(&to), [1, 7]);
    }
}
