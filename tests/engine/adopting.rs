//! Living in a device that the engine made, and sharing its queue and its allocator.

use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use ash::vk;
use gpu_allocator::vulkan::{Allocator, AllocatorCreateDesc};
use vkstage::*;

use crate::common::*;
use crate::kit::{DATA, Engine, Host};

fn adopt(raw: RawDevice, options: &Options) -> Result<Device> {
    // SAFETY: the handles are a host's, which has the requirements on and outlives the result.
    unsafe { Device::from_raw(raw, options) }
}

/// Uses a buffer, a shader, a texture and a map, and leaves a write queued.
fn exercise(device: &Device) {
    let (engine, queue) = (Engine::new(device), device.queue());
    let buffer = |usage| device.create_buffer(&BufferDescriptor::new(8, usage)).unwrap();
    let (from, to, readback) =
        (buffer(DATA), buffer(DATA), buffer(Usage::MAP_READ | Usage::COPY_DST));
    queue.write_buffer(&from, 4, &[6u32]).unwrap();
    let mut encoder = device.create_command_encoder();
    engine.increment(&mut encoder, &from, &to).unwrap();
    encoder.copy_buffer_to_buffer(&to, 0, &readback, 0, None).unwrap();
    queue.submit([encoder.finish().unwrap()]).unwrap();
    pollster::block_on(readback.map_async(MapMode::Read, ..).unwrap()).unwrap();
    assert_eq!(*readback.get_mapped_range::<u32>(..).unwrap(), [1, 7]);

    let descriptor =
        TextureDescriptor::new([2, 1, 1], vk::Format::R32_UINT, TextureUsage::COPY_SRC);
    let texture = device.create_texture(&descriptor).unwrap();
    assert_eq!(queue.read_texture::<u32>(&texture, [2, 1, 1]).unwrap(), [0, 0]);
    queue.write_buffer(&from, 0, &[1u32]).unwrap();
}

fn allocator_for(raw: &RawDevice, options: &Options) -> Arc<Mutex<Allocator>> {
    let descriptor = AllocatorCreateDesc {
        instance: raw.instance.clone(),
        device: raw.device.clone(),
        physical_device: raw.physical_device,
        debug_settings: Default::default(),
        buffer_device_address: options.buffer_device_address,
        allocation_sizes: gpu_allocator::AllocationSizes::new(4 * MIB, 4 * MIB),
    };
    Arc::new(Mutex::new(Allocator::new(&descriptor).unwrap()))
}

#[test]
fn a_device_with_just_the_requirements_can_be_adopted_again_and_again() {
    for rig in all_gpus() {
        for options in [Options::default(), Options::default().buffer_device_address(true)] {
            let host = Host::new(&rig, &options);
            for _ in 0..2 {
                let device = adopt(host.raw.clone(), &options).unwrap();
                assert_eq!(device.raw().device.handle(), host.raw.device.handle());
                assert_eq!(device.info().name, rig.device.info().name);
                assert!(device.entry().is_none());
                exercise(&device);
            }
        }
    }
}

#[test]
fn dropping_it_destroys_all_that_it_made_and_nothing_else() {
    for rig in emulated_gpus() {
        let host = Host::new(&rig, &Options::default());
        let alive = rig.emulator().leaks();
        let device = adopt(host.raw.clone(), &Options::default()).unwrap();
        exercise(&device);
        assert_ne!(rig.emulator().leaks(), alive);
        drop(device);
        assert_eq!(rig.emulator().leaks(), alive);
    }
}

#[test]
fn a_shared_allocator_supplies_all_the_memory_and_gets_it_all_back() {
    for rig in all_gpus() {
        let options = Options::default().buffer_device_address(true);
        let host = Host::new(&rig, &options);
        let allocator = allocator_for(&host.raw, &options);
        let lent = || allocator.lock().unwrap().generate_report().total_allocated_bytes;

        let device = adopt(host.raw.clone().allocator(allocator.clone()), &options).unwrap();
        exercise(&device);
        assert!(lent() > 0);
        assert_eq!(lent(), device.memory_report().total().allocated);
        drop(device);
        assert_eq!((lent(), Arc::strong_count(&allocator)), (0, 1));
    }
}

#[test]
fn the_requirements_follow_the_options() {
    for addresses in [false, true] {
        let needs = Device::requirements(&Options::default().buffer_device_address(addresses));
        assert_eq!(needs.api_version, vk::API_VERSION_1_2);
        assert_eq!(needs.features.timeline_semaphore, vk::TRUE);
        assert_eq!(needs.features.buffer_device_address == vk::TRUE, addresses);
    }
}

#[test]
fn a_refused_adoption_leaves_the_device_as_it_was() {
    let (rig, options) = (Rig::on("nvidia"), Options::default());
    let host = Host::new(&rig, &options);
    let alive = rig.emulator().leaks();
    let mut no_such_family = host.raw.clone();
    no_such_family.queue_family = 99;
    let refused = [
        adopt(no_such_family, &options),
        adopt(host.raw.clone().other_queue_families(vec![99]), &options),
        adopt(host.raw.clone(), &options.staging_cap(1)),
    ];
    assert_eq!(refused.map(kind), [ErrorKind::Validation; 3]);
    assert_eq!(rig.emulator().leaks(), alive);

    // Vulkan forbids listing a family twice.
    let twice = host.raw.clone().other_queue_families(vec![host.raw.queue_family]);
    exercise(&adopt(twice, &options).unwrap());
}

#[test]
fn labels_reach_debug_tools_if_the_engine_says_that_it_has_them() {
    for has_them in [false, true] {
        let rig = Rig::on("intel");
        let host = Host::new(&rig, &Options::default());
        let device = adopt(host.raw.clone().debug_utils(has_them), &Options::default()).unwrap();
        device
            .create_buffer(&BufferDescriptor::new(4, DATA).dedicated(true).label("mesh"))
            .unwrap();
        assert_eq!(rig.emulator().debug_names().iter().any(|name| name.contains("mesh")), has_them);
    }
}

#[test]
fn the_library_can_be_called_while_its_queue_is_lent() {
    for rig in all_gpus() {
        rig.queue.with_lock(|outer| {
            assert_eq!(outer, rig.device.raw().queue);
            assert_eq!(rig.queue.with_lock(|inner| inner), outer);
            exercise(&rig.device);
        });
    }
}

#[test]
fn while_the_queue_is_lent_other_threads_write_and_their_submits_wait() {
    let rig = Rig::on("nvidia");
    let (buffer, (wrote, has_written)) = (rig.buffer(4, COPY), mpsc::channel());
    let submits = || rig.emulator().counts().submits;
    thread::scope(|scope| {
        rig.queue.with_lock(|_| {
            scope.spawn(|| {
                rig.queue.write_buffer(&buffer, 0, &[3u32]).unwrap();
                wrote.send(()).unwrap();
                rig.queue.submit([]).unwrap();
            });
            has_written.recv().unwrap();
            (0..1000).for_each(|_| thread::yield_now());
            assert_eq!(submits(), 0);
        });
    });
    assert_eq!(submits(), 1);
    assert_eq!(rig.words(&buffer), [3]);
}

/// The validation layer reports any two threads that are in the queue at once.
#[test]
fn the_engine_and_the_library_submit_from_two_threads() {
    let rig = Rig::real();
    let buffer = rig.buffer(4 * 200, COPY);
    thread::scope(|scope| {
        scope.spawn(|| {
            let engine = Engine::new(&rig.device);
            // SAFETY: an empty submit is always valid.
            (0..200).for_each(|_| unsafe { engine.submit(vk::SubmitInfo::default()) });
        });
        for word in 0..200u32 {
            rig.run(|encoder| encoder.write_buffer(&buffer, u64::from(word) * 4, &[word]));
        }
    });
    assert_eq!(rig.words(&buffer), Vec::from_iter(0..200));
}
