//! Living in a device that the engine made, and sharing its queue and its allocator.

use std::ffi::{CStr, c_char, c_void};
use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::thread;

use ash::vk;
use gpu_allocator::vulkan::{Allocator, AllocatorCreateDesc};
use vkstage::*;

use crate::common::*;
use crate::kit::{DATA, Engine, EngineDevice};

fn adopt(raw: RawDevice, options: &Options) -> Result<Device> {
    // SAFETY: the handles are an engine's, which has the requirements on and outlives the result.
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
            let engine_device = EngineDevice::new(&rig, &options);
            for _ in 0..2 {
                let device = adopt(engine_device.raw.clone(), &options).unwrap();
                assert_eq!(device.raw().device.handle(), engine_device.raw.device.handle());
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
        let engine_device = EngineDevice::new(&rig, &Options::default());
        let alive = rig.emulator().leaks();
        let device = adopt(engine_device.raw.clone(), &Options::default()).unwrap();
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
        let engine_device = EngineDevice::new(&rig, &options);
        let allocator = allocator_for(&engine_device.raw, &options);
        let lent = || allocator.lock().unwrap().generate_report().total_allocated_bytes;

        let device =
            adopt(engine_device.raw.clone().allocator(allocator.clone()), &options).unwrap();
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
fn the_requirements_can_be_added_to_any_chain() {
    let options = Options::default().buffer_device_address(true);
    let rig = Rig::real_with(options);
    let mut whole = vk::PhysicalDeviceVulkan12Features::default().host_query_reset(true);
    let mut promoted = vk::PhysicalDeviceHostQueryResetFeatures::default().host_query_reset(true);
    let mut promoted_too = promoted;
    let mut timeline = vk::PhysicalDeviceTimelineSemaphoreFeatures::default();
    let mut address = vk::PhysicalDeviceBufferDeviceAddressFeatures::default();
    let mut head = vk::PhysicalDeviceFeatures2::default()
        .push_next(&mut promoted_too)
        .push_next(&mut timeline)
        .push_next(&mut address);
    let info = vk::DeviceCreateInfo::default;
    for info in
        [info().push_next(&mut whole), info().push_next(&mut promoted), info().push_next(&mut head)]
    {
        // SAFETY: each chain is valid.
        let engine_device =
            unsafe { EngineDevice::with(&rig, Device::requirements(&options), info) }.unwrap();
        let device = adopt(engine_device.raw.clone(), &options).unwrap();
        exercise(&device);
        let engine = Engine::new(&device);
        let pool = vk::QueryPoolCreateInfo::default().query_count(1);
        // SAFETY: the chain asked for this feature, and the pool is new.
        unsafe {
            let pool = engine.own(engine.vk.create_query_pool(&pool, None).unwrap());
            engine.vk.reset_query_pool(pool, 0, 1);
        }
    }
    let switches =
        [whole.timeline_semaphore, timeline.timeline_semaphore, address.buffer_device_address];
    assert_eq!(switches, [vk::FALSE; 3], "the chains are as they were");
}

#[test]
fn a_device_that_cannot_be_created_says_why() {
    let (rig, needs) = (Rig::real(), Device::requirements(&Options::default()));
    let names = [c"VK_EXT_no_such_thing".as_ptr()];
    let (info, mut added_to) = (vk::DeviceCreateInfo::default(), needs);
    added_to.features.host_query_reset = vk::TRUE;
    for (needs, info, kind, words) in [
        (added_to, info, ErrorKind::Validation, "ask for hostQueryReset in `info`"),
        (
            needs,
            info.enabled_extension_names(&names),
            ErrorKind::Unsupported,
            "lacks VK_EXT_no_such_thing",
        ),
    ] {
        // SAFETY: the loader refuses an extension that it does not know.
        let error = unsafe { EngineDevice::with(&rig, needs, info) }.err().unwrap();
        assert!(error.kind() == kind && error.to_string().contains(words), "{error:?}");
    }
    assert!(
        rig.teardown_check
            .log
            .take()
            .iter()
            .all(|message| message.contains("VK_EXT_no_such_thing"))
    );
}

#[track_caller]
fn assert_too_old(raw: RawDevice) {
    let error = adopt(raw, &Options::default()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unsupported);
    assert!(error.to_string().contains("apiVersion"), "{error}");
}

/// Lends a device on an instance of this version, under the rig's emulator.
fn on_instance(
    rig: &Rig,
    version: u32,
    layers: &[*const c_char],
    needs: Option<Requirements>,
    test: impl FnOnce(RawDevice),
) {
    let (entry, family) = (rig.device.entry().unwrap(), rig.device.raw().queue_family);
    let queues =
        [vk::DeviceQueueCreateInfo::default().queue_family_index(family).queue_priorities(&[1.0])];
    let application = vk::ApplicationInfo::default().api_version(version);
    let info = vk::InstanceCreateInfo::default()
        .application_info(&application)
        .enabled_layer_names(layers);
    // SAFETY: the structures are valid, the GPU is the rig's, and all is destroyed after use.
    unsafe {
        let instance = entry.create_instance(&info, None).unwrap();
        let is_the_rigs = |gpu: &_| {
            let properties = instance.get_physical_device_properties(*gpu);
            properties.device_name_as_c_str().unwrap().to_string_lossy() == rig.device.info().name
        };
        let gpu =
            instance.enumerate_physical_devices().unwrap().into_iter().find(is_the_rigs).unwrap();
        let info = vk::DeviceCreateInfo::default().queue_create_infos(&queues);
        let device = match needs {
            Some(needs) => needs.create_device(&instance, gpu, &info, None).unwrap(),
            None => instance.create_device(gpu, &info, None).unwrap(),
        };
        test(RawDevice::new(
            instance.clone(),
            gpu,
            device.clone(),
            device.get_device_queue(family, 0),
            family,
        ));
        device.destroy_device(None);
        instance.destroy_instance(None);
    }
}

const LAYER: &[*const c_char] = &[c"VK_LAYER_KHRONOS_validation".as_ptr()];

#[test]
fn an_old_instance_is_refused() {
    let rig = Rig::on("intel");
    // Without the layer, some drivers give no sign that a 1.1 device lacks the extension.
    for (version, layers) in
        [(vk::API_VERSION_1_0, &[][..]), (vk::API_VERSION_1_0, LAYER), (vk::API_VERSION_1_1, LAYER)]
    {
        on_instance(&rig, version, layers, None, assert_too_old);
    }
}

#[test]
fn a_1_0_instance_is_refused_without_a_call_that_it_forbids() {
    thread_local!(static CALLS: std::cell::Cell<u32> = const { std::cell::Cell::new(0) });
    extern "system" fn count(_: vk::PhysicalDevice, _: *mut vk::PhysicalDeviceProperties2) {
        CALLS.set(CALLS.get() + 1);
    }

    on_instance(&Rig::on("intel"), vk::API_VERSION_1_0, LAYER, None, |mut raw| {
        let old = &raw.instance;
        let v1_1 =
            ash::InstanceFnV1_1 { get_physical_device_properties2: count, ..old.fp_v1_1().clone() };
        let (v1_0, v1_3) = (old.fp_v1_0().clone(), old.fp_v1_3().clone());
        raw.instance = ash::Instance::from_parts_1_3(old.handle(), v1_0, v1_1, v1_3);
        assert_too_old(raw);
    });
    assert_eq!(CALLS.get(), 0);
}

/// The layer withholds Vulkan 1.2's functions, so a call of one would panic.
#[test]
fn a_device_on_a_1_1_instance_is_adopted() {
    let rig = Rig::on("nvidia");
    // SwiftShader has addresses only as a part of 1.2.
    let options =
        Options::default().buffer_device_address(!rig.device.info().name.contains("SwiftShader"));
    on_instance(&rig, vk::API_VERSION_1_1, LAYER, Some(Device::requirements(&options)), |raw| {
        let device = adopt(raw, &options).unwrap();
        exercise(&device);
        let buffer = device.create_buffer(&BufferDescriptor::new(4, DATA)).unwrap();
        assert_eq!(buffer.device_address().is_ok_and(|it| it != 0), options.buffer_device_address);
    });
}

#[test]
fn a_device_is_opened_through_a_1_1_loader() {
    /// # Safety
    /// `out` can be written.
    unsafe extern "system" fn version(out: *mut u32) -> vk::Result {
        // SAFETY: by the contract.
        unsafe { out.write(vk::API_VERSION_1_1) };
        vk::Result::SUCCESS
    }

    /// # Safety
    /// As for `vkGetInstanceProcAddr`.
    unsafe extern "system" fn get_instance_proc_addr(
        instance: vk::Instance,
        name: *const c_char,
    ) -> vk::PFN_vkVoidFunction {
        // SAFETY: by the contract, and the function has its name's signature.
        unsafe {
            if CStr::from_ptr(name) == c"vkEnumerateInstanceVersion" {
                return std::mem::transmute::<*const (), vk::PFN_vkVoidFunction>(
                    version as *const (),
                );
            }
            REAL.get()?.get_instance_proc_addr(instance, name)
        }
    }

    static REAL: OnceLock<ash::Entry> = OnceLock::new();
    let rig = Rig::real();
    REAL.get_or_init(|| rig.device.entry().unwrap().clone());
    // SAFETY: the function follows the rules of `vkGetInstanceProcAddr`.
    let entry = unsafe { ash::Entry::from_static_fn(ash::StaticFn { get_instance_proc_addr }) };
    let descriptor =
        DeviceDescriptor::default().entry(entry).validation(rig.teardown_check.log.clone());
    let device = Device::new(&descriptor).unwrap();
    let RawDevice { instance, device: raw, .. } = device.raw();
    // SAFETY: the device is of the instance.
    let find = |name: &CStr| unsafe { instance.get_device_proc_addr(raw.handle(), name.as_ptr()) };
    assert!(find(c"vkWaitSemaphoresKHR").is_some() && find(c"vkWaitSemaphores").is_none());
    exercise(&device);

    // The library's own shader must be old enough too.
    let buffer =
        device.create_buffer_init(&BufferInitDescriptor::new(&zeros(16 * KIB), DATA)).unwrap();
    buffer.use_always(Access::STORAGE_READ).unwrap();
    (0..2048).for_each(|word| device.queue().write_buffer(&buffer, 8 * word, &[1u32]).unwrap());
    assert_eq!(device.queue().read_buffer::<[u32; 2]>(&buffer, ..).unwrap(), [[1, 0]; 2048]);
    assert_eq!(device.counters().scatter_dispatches, 1);
}

#[test]
fn closing_lets_go_of_a_shared_allocator() {
    let (rig, options) = (Rig::real(), Options::default());
    let engine_device = EngineDevice::new(&rig, &options);
    let allocator = allocator_for(&engine_device.raw, &options);
    let mut device =
        adopt(engine_device.raw.clone().allocator(allocator.clone()), &options).unwrap();
    let _handles = (
        StagingRing::new(&device, KIB, KIB),
        device.create_buffer(&BufferDescriptor::new(4, DATA)),
    );
    device.close().unwrap();
    let allocator = Arc::into_inner(allocator).unwrap().into_inner().unwrap();
    assert_eq!(allocator.generate_report().total_allocated_bytes, 0);
    drop((allocator, engine_device));
}

#[test]
fn an_instance_whose_loader_withheld_newer_functions_is_refused() {
    let rig = Rig::real();
    let engine_device = EngineDevice::new(&rig, &Options::default());
    let (mut raw, entry) = (engine_device.raw.clone(), rig.device.entry().unwrap());
    let handle = raw.instance.handle();
    // SAFETY: each function is the instance's own, or is left out.
    raw.instance = unsafe {
        let load = |name: &CStr| {
            let function = entry.get_instance_proc_addr(handle, name.as_ptr());
            let is_old = !name.to_bytes().ends_with(b"2");
            function.filter(|_| is_old).map_or(std::ptr::null(), |it| it as *const c_void)
        };
        ash::Instance::load_with(load, handle)
    };
    assert_too_old(raw);
}

#[test]
fn a_refused_adoption_leaves_the_device_as_it_was() {
    let (rig, options) = (Rig::on("nvidia"), Options::default());
    let engine_device = EngineDevice::new(&rig, &options);
    let alive = rig.emulator().leaks();
    let mut no_such_family = engine_device.raw.clone();
    no_such_family.queue_family = 99;
    let refused = [
        adopt(no_such_family, &options),
        adopt(engine_device.raw.clone().other_queue_families(vec![99]), &options),
        adopt(engine_device.raw.clone(), &options.staging_cap(1)),
    ];
    assert_eq!(refused.map(kind), [ErrorKind::Validation; 3]);
    assert_eq!(rig.emulator().leaks(), alive);

    // Vulkan forbids listing a family twice.
    let twice =
        engine_device.raw.clone().other_queue_families(vec![engine_device.raw.queue_family]);
    exercise(&adopt(twice, &options).unwrap());
}

#[test]
fn labels_reach_debug_tools_if_the_engine_says_that_it_has_them() {
    for has_them in [false, true] {
        let rig = Rig::on("intel");
        let engine_device = EngineDevice::new(&rig, &Options::default());
        let device =
            adopt(engine_device.raw.clone().debug_utils(has_them), &Options::default()).unwrap();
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
    let rig = Rig::like("nvidia", Options::default());
    let (buffer, (wrote, has_written)) = (rig.buffer(4, COPY), mpsc::channel());
    let submits =
        || rig.emulated().map_or_else(|| rig.device.counters().submits, |it| it.counts().submits);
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
