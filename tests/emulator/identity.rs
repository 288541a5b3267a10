//! What an emulated GPU says about itself, and how emulators keep apart.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Barrier, Mutex};
use std::thread;

use ash::vk;
use vkstage::emulator::{Emulator, EmulatorError, GpuLayout};

use crate::rig::*;

const BUDGET: &std::ffi::CStr = ash::ext::memory_budget::NAME;

fn device_names(entry: &ash::Entry) -> Vec<String> {
    let validated = ValidatedInstance::new(entry, &[]).unwrap();
    let instance = &validated.instance;
    // SAFETY: the physical devices are this instance's.
    unsafe {
        let physicals = instance.enumerate_physical_devices().unwrap().into_iter();
        let properties = physicals.map(|it| instance.get_physical_device_properties(it));
        properties.map(|it| it.device_name_as_c_str().unwrap().to_string_lossy().into()).collect()
    }
}

#[test]
fn the_real_devices_are_listed_in_order_under_both_names() {
    // SAFETY: the system's Vulkan loader is safe to load.
    let real = device_names(&unsafe { ash::Entry::load() }.unwrap());
    let expected: Vec<_> = real.iter().map(|it| format!("Mali-G710 (emulated on {it})")).collect();
    assert_eq!(device_names(&emulate(layout("mali")).entry()), expected);
}

#[test]
fn each_gpu_reports_its_own_layout_while_all_run_at_once() {
    let all_there = &Barrier::new(GpuLayout::builtin_names().len());
    // Old validation layers can crash if a device is created or destroyed beside any other call.
    let alone = &Mutex::new(());
    thread::scope(|scope| {
        // Made on this thread, and used on others.
        for emulator in GpuLayout::builtin_names().map(|name| emulate(layout(name))) {
            scope.spawn(move || {
                let rig = alone.lock().map(|_alone| Rig::on(&emulator));
                all_there.wait();
                let outcome = catch_unwind(AssertUnwindSafe(|| {
                    let rig = rig.as_ref().unwrap().as_ref().unwrap();
                    assert_reports_its_layout(rig);
                    rig.run(|_| {}).unwrap();
                    assert_eq!(emulator.counts().submits, 1);
                }));
                all_there.wait();
                let _alone = alone.lock();
                drop(rig);
                outcome.unwrap();
            });
        }
    });
}

fn assert_reports_its_layout(rig: &Rig) {
    let layout = rig.emulator.layout();
    let mut maintenance3 = vk::PhysicalDeviceMaintenance3Properties::default();
    let mut v11 = vk::PhysicalDeviceVulkan11Properties::default();
    let mut properties =
        vk::PhysicalDeviceProperties2::default().push_next(&mut maintenance3).push_next(&mut v11);
    let mut memory = vk::PhysicalDeviceMemoryProperties2::default();
    // SAFETY: the physical device is this instance's.
    let (old_properties, old_memory) = unsafe {
        let instance = rig.instance();
        instance.get_physical_device_properties2(rig.physical, &mut properties);
        instance.get_physical_device_memory_properties2(rig.physical, &mut memory);
        (
            instance.get_physical_device_properties(rig.physical),
            instance.get_physical_device_memory_properties(rig.physical),
        )
    };
    for it in [old_properties, properties.properties] {
        assert_eq!(it.device_type, layout.device_type);
        assert_eq!(it.limits.non_coherent_atom_size, layout.non_coherent_atom_size);
        assert_eq!(it.limits.max_memory_allocation_count, layout.max_memory_allocation_count);
        assert_eq!(it.limits.min_memory_map_alignment as u64, layout.min_memory_map_alignment);
        assert_eq!(it.limits.buffer_image_granularity, layout.buffer_image_granularity);
    }
    let max_sizes = [maintenance3.max_memory_allocation_size, v11.max_memory_allocation_size];
    assert_eq!(max_sizes, [layout.max_memory_allocation_size; 2]);
    for it in [old_memory, memory.memory_properties] {
        assert_eq!(format!("{:?}", it.memory_heaps_as_slice()), format!("{:?}", layout.heaps));
        assert_eq!(format!("{:?}", it.memory_types_as_slice()), format!("{:?}", layout.types));
    }
}

#[test]
fn instances_of_one_emulator_share_its_heaps_and_its_hold() {
    let emulator = emulate(layout("nvidia").heap_size(2, 1000));
    let first = Rig::on(&emulator).unwrap();
    let clone = emulator.clone();
    let mut second = thread::spawn(move || Rig::on(&clone).unwrap()).join().unwrap();
    second.shared = true;
    first.allocate(NVIDIA_BAR, 600).unwrap();
    assert_eq!(second.allocate(NVIDIA_BAR, 600), Err(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY));

    emulator.hold();
    let buffers = [&second, &first].map(|rig| {
        let buffer = rig.buffer(NVIDIA_HOST, 4).unwrap();
        buffer.set(0);
        rig.submit(rig.filling(buffer, 1), None, None, vk::Fence::null()).unwrap();
        buffer
    });
    for expected in [[1, 0], [1, 1]] {
        emulator.release(1);
        assert_eq!(buffers.map(|it| it.read()[0]), expected);
    }
}

#[test]
fn the_memory_budget_can_be_offered_or_not() {
    let emulator = emulate(layout("nvidia"));
    let rig_with_budget =
        || Rig::with(&emulator, ValidatedInstance::new(&emulator.entry(), &[])?, &[BUDGET]);
    let rig = rig_with_budget().unwrap();
    let times_offered = || {
        // SAFETY: the physical device is this instance's.
        let offered = unsafe { rig.instance().enumerate_device_extension_properties(rig.physical) };
        offered.unwrap().iter().filter(|it| it.extension_name_as_c_str() == Ok(BUDGET)).count()
    };
    assert_eq!(times_offered(), 1);
    rig.allocate(NVIDIA_HOST, 4096).unwrap();
    let query = || {
        let mut budget = vk::PhysicalDeviceMemoryBudgetPropertiesEXT::default();
        let mut memory = vk::PhysicalDeviceMemoryProperties2::default().push_next(&mut budget);
        // SAFETY: the physical device is this instance's.
        unsafe { rig.instance().get_physical_device_memory_properties2(rig.physical, &mut memory) };
        budget
    };
    let budget = query();
    assert_eq!(budget.heap_usage[..4], [0, 4096, 0, 0]);
    assert_eq!(budget.heap_budget[..4], [6_442_450_944, 24_970_242_048, 257_949_696, 0]);

    for (heap, bytes) in [(1, 5000), (2, u64::MAX), (3, 1)] {
        emulator.set_heap_budget(heap, bytes);
    }
    assert_eq!(query().heap_budget[..4], [6_442_450_944, 5000, 257_949_696, 0]);
    rig.allocate(NVIDIA_HOST, 4096).expect("a budget is only advice");

    emulator.set_memory_budget(false);
    assert_eq!(times_offered(), 0);
    assert_eq!(rig_with_budget().err(), Some(vk::Result::ERROR_EXTENSION_NOT_PRESENT));
}

#[test]
fn an_entry_outlives_its_emulator_and_places_are_reused() {
    if !in_own_process("identity::an_entry_outlives_its_emulator_and_places_are_reused", &[]) {
        return;
    }
    let entry = emulate(layout("apple")).entry();
    let mut others: Vec<_> = (0..255).map(|_| emulate(layout("intel"))).collect();
    assert!(device_names(&entry)[0].starts_with("Apple M3 Max"));

    others.push(emulate(layout("mali")));
    assert!(device_names(&entry)[0].starts_with("Mali-G710"));
    assert_eq!(Emulator::new(layout("mali")).err(), Some(EmulatorError::TooMany));
    others.pop();
    assert!(device_names(&emulate(layout("nvidia")).entry())[0].starts_with("NVIDIA"));
}

#[test]
fn a_missing_driver_is_an_error_that_says_what_to_install() {
    let nowhere = concat!(env!("CARGO_TARGET_TMPDIR"), "/no-such-driver.json");
    let environment = [("VK_ICD_FILENAMES", nowhere), ("VK_DRIVER_FILES", nowhere)];
    if in_own_process(
        "identity::a_missing_driver_is_an_error_that_says_what_to_install",
        &environment,
    ) {
        let error = Emulator::new(layout("nvidia")).unwrap_err();
        assert!(matches!(error, EmulatorError::NoDriver(_)));
        assert!(error.to_string().contains("mesa-vulkan-drivers"), "{error}");
    }
}
