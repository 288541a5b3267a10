//! The library's own shader: its pipeline, and its place among an engine's commands.

use std::cell::RefCell;
use std::ffi::{CStr, c_void};
use std::sync::mpsc::channel;

use ash::vk::{self, PipelineStageFlags as Stages};
use vkstage::*;

use crate::common::*;
use crate::kit::*;

const WRITES: u64 = 2048;

/// A buffer that has no gaps to zero.
fn target(device: &Device) -> Buffer {
    let buffer =
        device.create_buffer_init(&BufferInitDescriptor::new(&zeros(8 * WRITES), DATA)).unwrap();
    device.queue().submit([]).unwrap().wait().unwrap();
    buffer
}

fn write_every_other_word(device: &Device, buffer: &Buffer, word: u32) {
    (0..WRITES).for_each(|index| device.queue().write_buffer(buffer, 8 * index, &[word]).unwrap());
}

#[track_caller]
fn assert_holds(device: &Device, buffer: &Buffer, pair: [u32; 2]) {
    assert_eq!(
        device.queue().read_buffer::<[u32; 2]>(buffer, ..).unwrap(),
        [pair; WRITES as usize]
    );
}

#[test]
fn the_dispatch_has_a_barrier_on_each_side_between_an_engines_shaders() {
    let rig = Rig::like("nvidia", Options::default());
    let engine_device = EngineDevice::new(&rig, &Options::default());
    let mut raw = engine_device.raw.clone();
    let spy = Spy::on(&mut raw);
    // SAFETY: the engine made the device as the library asks, and outlives it.
    let device = unsafe { Device::from_raw(raw, &Options::default()) }.unwrap();
    let (engine, [from, to]) = (Engine::new(&device), [0; 2].map(|_| target(&device)));
    let increment = || {
        let mut encoder = device.create_command_encoder();
        engine.increment(&mut encoder, &from, &to).unwrap();
        device.queue().submit([encoder.finish().unwrap()]).unwrap();
        spy.take()
    };
    increment();
    write_every_other_word(&device, &from, 5);
    let commands = increment();
    let waits_for_shaders = |it| matches!(it, Command::Barrier(stages, true) if stages.intersects(Stages::COMPUTE_SHADER | Stages::ALL_COMMANDS));
    assert!(
        matches!(commands[..], [before, Command::Dispatch, after, Command::Dispatch] if waits_for_shaders(before) && waits_for_shaders(after)),
        "{commands:?}"
    );
    assert_holds(&device, &to, [6, 1]);
}

type Compiler = Box<dyn Fn() -> vk::Result>;

thread_local!(static COMPILER: RefCell<Option<Compiler>> = const { RefCell::new(None) });

/// Runs this thread's stand-in, which fails.
extern "system" fn create_pipelines(
    _: vk::Device,
    _: vk::PipelineCache,
    _: u32,
    _: *const c_void,
    _: *const c_void,
    _: *mut vk::Pipeline,
) -> vk::Result {
    COMPILER.take().map_or_else(|| panic!("the pipeline was asked for twice"), |compile| compile())
}

#[test]
fn others_go_on_while_the_pipeline_is_made_and_if_it_fails_the_writes_are_copied() {
    let rig = Rig::like("nvidia", Options::default());
    let engine_device = EngineDevice::new(&rig, &Options::default());
    let mut raw = engine_device.raw.clone();
    let handle = raw.device.handle();
    let load = |name: &CStr| match name.to_bytes() {
        b"vkCreateComputePipelines" => create_pipelines as *const c_void,
        // SAFETY: the device is of this instance.
        _ => unsafe { raw.instance.get_device_proc_addr(handle, name.as_ptr()) }
            .map_or(std::ptr::null(), |it| it as *const c_void),
    };
    // SAFETY: the stand-in has the call's signature. The engine made the device as the library
    // asks.
    let device = unsafe {
        raw.device = ash::Device::load_with(load, handle);
        Device::from_raw(raw, &Options::default()).unwrap()
    };
    let buffer = target(&device);
    device.record_events(true);
    let ((has_begun, begun), (finish, finished)) = (channel(), channel::<()>());
    std::thread::scope(|scope| {
        let _finish = finish;
        scope.spawn(|| {
            COMPILER.set(Some(Box::new(move || {
                has_begun.send(()).unwrap();
                finished.recv().unwrap_err();
                vk::Result::ERROR_UNKNOWN
            })));
            write_every_other_word(&device, &buffer, 1);
            device.queue().submit([]).unwrap();
        });
        begun.recv().unwrap();
        assert_holds(&device, &buffer, [1, 0]);
        write_every_other_word(&device, &buffer, 2);
        device.queue().submit([]).unwrap();
        write_every_other_word(&device, &buffer, 3);
    });
    assert_holds(&device, &buffer, [3, 0]);
    write_every_other_word(&device, &buffer, 4);
    device.queue().submit([]).unwrap();
    assert_holds(&device, &buffer, [4, 0]);
    assert_eq!(device.counters().scatter_dispatches, 0);
    assert_eq!(device.counters().scatter_failures, 1);
    let failures = device.take_events().into_iter().filter_map(|event| match event.decision {
        Decision::ScatterFailed { error, .. } => Some(error),
        _ => None,
    });
    assert_eq!(Vec::from_iter(failures), [ErrorKind::Unsupported]);
}
