//! Exactly which commands surround the engine's own.

use ash::vk::{AccessFlags, PipelineStageFlags as Stages};
use vkstage::*;

use crate::common::*;
use crate::kit::Command::{self, Barrier, Copy, Dispatch, Fill, HostBarrier};
use crate::kit::{DATA, Engine, EngineDevice, Spy};

const AFTER_COPY: Command = Barrier(Stages::TRANSFER, true);
const AFTER_SHADER: Command = Barrier(Stages::ALL_COMMANDS, true);

struct Scene {
    engine: Engine,
    spy: Spy,
}

impl Scene {
    fn play(gpu: &str, test: impl FnOnce(&Self)) {
        let rig = Rig::like(gpu, Options::default());
        let mut engine_device = EngineDevice::new(&rig, &Options::default());
        let spy = Spy::on(&mut engine_device.raw);
        // SAFETY: the engine has the requirements on, and outlives the scene.
        let device =
            unsafe { Device::from_raw(engine_device.raw.clone(), &Options::default()) }.unwrap();
        test(&Self { engine: Engine::new(&device), spy });
    }

    fn new_buffer(&self) -> Buffer {
        self.engine.device.create_buffer(&BufferDescriptor::new(1024, DATA)).unwrap()
    }

    /// Buffers that are written, and that no later command needs a barrier for.
    fn settled<const N: usize>(&self) -> [Buffer; N] {
        let buffers = std::array::from_fn(|_| self.new_buffer());
        self.commands(|encoder| {
            buffers.iter().try_for_each(|buffer| encoder.clear_buffer(buffer, ..))?;
            encoder.use_buffer(&buffers[0], .., Access::TRANSFER_READ)?;
            Ok(())
        });
        buffers
    }

    fn commands(&self, encode: impl FnOnce(&mut CommandEncoder) -> Result<()>) -> Vec<Command> {
        let mut encoder = self.engine.device.create_command_encoder();
        encode(&mut encoder).unwrap();
        self.engine.device.queue().submit([encoder.finish().unwrap()]).unwrap();
        self.spy.take()
    }
}

fn copy(encoder: &mut CommandEncoder, from: &Buffer, to: &Buffer) -> Result<()> {
    encoder.copy_buffer_to_buffer(from, 0, to, 0, None)
}

#[test]
fn a_shader_between_two_copies_has_a_barrier_on_each_side() {
    Scene::play("nvidia", |scene| {
        let [a, b, c, d] = scene.settled();
        let commands = scene.commands(|encoder| {
            copy(encoder, &a, &b)?;
            scene.engine.increment(encoder, &b, &c)?;
            copy(encoder, &c, &d)
        });
        assert_eq!(commands, [Copy, AFTER_COPY, Dispatch, AFTER_SHADER, Copy]);
    });
}

#[test]
fn work_that_shares_only_reads_has_no_barrier() {
    Scene::play("nvidia", |scene| {
        let [a, b, c, d] = scene.settled();
        let commands = scene.commands(|encoder| {
            copy(encoder, &a, &b)?;
            scene.engine.increment(encoder, &a, &c)?;
            copy(encoder, &a, &d)
        });
        assert_eq!(commands, [Copy, Dispatch, Copy]);
    });
}

#[test]
fn only_ranges_that_overlap_need_a_barrier() {
    Scene::play("nvidia", |scene| {
        let [_other, buffer] = scene.settled();
        let commands = scene.commands(|encoder| {
            scene.engine.fill(encoder, &buffer, 0..512, 1)?;
            scene.engine.fill(encoder, &buffer, 512..1024, 2)?;
            scene.engine.fill(encoder, &buffer, 508..512, 3)
        });
        assert_eq!(commands, [Fill, Fill, AFTER_COPY, Fill]);
    });
}

#[test]
fn queued_writes_and_lazy_zeros_share_one_barrier_before_the_shader() {
    Scene::play("nvidia", |scene| {
        let (from, to) = (scene.new_buffer(), scene.new_buffer());
        scene.engine.device.queue().write_buffer(&from, 0, &[7u32; 256]).unwrap();
        let commands = scene.commands(|encoder| scene.engine.increment(encoder, &from, &to));
        assert_eq!(commands, [Fill, Copy, AFTER_COPY, Dispatch]);
    });
}

#[test]
fn a_write_waits_for_the_stage_that_read_in_an_earlier_submit() {
    Scene::play("nvidia", |scene| {
        let [buffer] = scene.settled();
        let read = Access::raw(Stages::VERTEX_SHADER, AccessFlags::SHADER_READ);
        assert_eq!(scene.commands(|encoder| encoder.use_buffer(&buffer, .., read).map(drop)), []);

        scene.engine.device.queue().write_buffer(&buffer, 0, &[1u32]).unwrap();
        let stages = Stages::VERTEX_SHADER | Stages::TRANSFER;
        assert_eq!(scene.commands(|_| Ok(())), [Barrier(stages, false), Copy]);
    });
}

#[test]
fn the_engines_own_command_buffer_gets_the_same_barriers() {
    Scene::play("nvidia", |scene| {
        let ([a, b, c], engine) = (scene.settled(), &scene.engine);
        let commands = scene.commands(|encoder| {
            copy(encoder, &a, &b)?;
            let from = encoder.use_buffer(&b, .., Access::STORAGE_READ)?;
            let to = encoder.use_buffer(&c, .., Access::STORAGE_WRITE)?;
            // SAFETY: both uses are declared.
            unsafe {
                let own = engine.record(|commands| engine.record_increment(commands, from, to));
                encoder.execute_raw(own);
            }
            encoder.clear_buffer(&b, ..)
        });
        assert_eq!(commands, [Copy, AFTER_COPY, Dispatch, AFTER_SHADER, Fill]);
    });
}

#[test]
fn a_shaders_write_to_memory_that_the_cpu_sees_ends_in_a_host_barrier() {
    Scene::play("intel", |scene| {
        let [from, to] = scene.settled();
        let commands = scene.commands(|encoder| scene.engine.increment(encoder, &from, &to));
        assert_eq!(commands, [Dispatch, HostBarrier]);
    });
}

#[test]
fn a_write_to_a_bindless_buffer_is_fenced_off_from_the_engines_submits() {
    Scene::play("nvidia", |scene| {
        let [buffer] = scene.settled();
        buffer.use_always(Access::STORAGE_WRITE).unwrap();
        scene.spy.take();
        for _ in 0..2 {
            scene.engine.device.queue().write_buffer(&buffer, 0, &[1u32]).unwrap();
            assert_eq!(scene.commands(|_| Ok(())), [AFTER_SHADER, Copy, AFTER_COPY]);
        }
    });
}

#[test]
fn raw_commands_are_taken_to_use_every_bindless_buffer() {
    Scene::play("nvidia", |scene| {
        let [a, b] = scene.settled();
        let [from, to] = [&a, &b].map(|buffer| buffer.use_always(Access::STORAGE_WRITE).unwrap());
        scene.spy.take();
        let commands = scene.commands(|encoder| {
            encoder.clear_buffer(&a, ..)?;
            // SAFETY: both are always in use.
            unsafe {
                encoder.record_raw(|commands| scene.engine.record_increment(commands, from, to))
            }?;
            encoder.clear_buffer(&b, ..)
        });
        let expected = [AFTER_SHADER, Fill, AFTER_COPY, Dispatch, AFTER_SHADER, Fill, AFTER_COPY];
        assert_eq!(commands, expected);
    });
}

#[test]
fn raw_commands_that_may_write_a_bindless_buffer_are_fenced_off_from_the_engines_next_submit() {
    for (access, expected) in [
        (Access::STORAGE_WRITE, &[AFTER_SHADER, Dispatch, AFTER_SHADER][..]),
        (Access::STORAGE_READ, &[Dispatch]),
    ] {
        Scene::play("nvidia", |scene| {
            let [a, b] = scene.settled();
            let from = a.use_always(access).unwrap();
            scene.spy.take();
            let commands = scene.commands(|encoder| {
                let to = encoder.use_buffer(&b, .., Access::STORAGE_WRITE)?;
                // SAFETY: one is always in use, and the other is declared.
                unsafe {
                    encoder.record_raw(|commands| scene.engine.record_increment(commands, from, to))
                }
            });
            assert_eq!(commands, expected);
        });
    }
}
