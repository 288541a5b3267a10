//! The emulator over a driver that does what no installed one can be made to do.

use std::cell::Cell;
use std::ffi::{CStr, c_char};
use std::mem::transmute;
use std::sync::LazyLock;

use ash::vk;
use vkstage::emulator::{Emulator, GpuLayout};

use crate::rig::*;

// SAFETY: the system's Vulkan loader is safe to load.
static LOADER: LazyLock<ash::Entry> = LazyLock::new(|| unsafe { ash::Entry::load() }.unwrap());

thread_local! {
    /// The instance that functions were last looked up for.
    static INSTANCE: Cell<vk::Instance> = const { Cell::new(vk::Instance::null()) };
    /// The names and the replacements of the functions that differ from the installed driver's.
    static REPLACED: Cell<Replacements> = const { Cell::new(&[]) };
}

type Replacements = &'static [(&'static CStr, *const ())];

/// An emulator over the installed driver with some functions replaced, for use on this thread.
///
/// # Safety
/// Each replacement has the signature, and keeps the rules, of the function that it is named for.
unsafe fn emulate_over(layout: GpuLayout, replacements: Replacements) -> Emulator {
    REPLACED.set(replacements);
    // SAFETY: the caller's promise, and all other functions are the loader's own.
    unsafe { Emulator::for_layer(layout, get_instance_proc_addr, 0, || ()) }.unwrap()
}

fn replacement(name: &CStr) -> vk::PFN_vkVoidFunction {
    let &(_, function) = REPLACED.get().iter().find(|(replaced, _)| *replaced == name)?;
    // SAFETY: a replacement is a function, by the contract of `emulate_over`.
    unsafe { transmute::<*const (), vk::PFN_vkVoidFunction>(function) }
}

/// # Safety
/// As for `vkGetInstanceProcAddr`.
unsafe extern "system" fn get_instance_proc_addr(
    instance: vk::Instance,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    if instance != vk::Instance::null() {
        INSTANCE.set(instance);
    }
    // SAFETY: the arguments are the caller's.
    unsafe {
        replacement(CStr::from_ptr(name)).or_else(|| LOADER.get_instance_proc_addr(instance, name))
    }
}

/// The installed driver's own functions, for a replacement to call.
fn real() -> ash::Instance {
    // SAFETY: a replacement runs only while the test's one instance is alive.
    unsafe { ash::Instance::load(LOADER.static_fn(), INSTANCE.get()) }
}

/// Runs `query` on a Vulkan 1.1 instance of the emulator.
fn ask<R>(emulator: &Emulator, query: impl FnOnce(&ash::Instance) -> R) -> R {
    let application = vk::ApplicationInfo::default().api_version(vk::API_VERSION_1_1);
    let info = vk::InstanceCreateInfo::default().application_info(&application);
    // SAFETY: the structures are valid, and the instance is destroyed after its last use.
    unsafe {
        let instance = emulator.entry().create_instance(&info, None).unwrap();
        let answer = query(&instance);
        instance.destroy_instance(None);
        answer
    }
}

#[test]
fn every_emulated_family_has_the_global_priorities_of_the_real_one() {
    const PRIORITIES: [vk::QueueGlobalPriorityKHR; 2] =
        [vk::QueueGlobalPriorityKHR::LOW, vk::QueueGlobalPriorityKHR::HIGH];

    /// # Safety
    /// As for `vkGetPhysicalDeviceQueueFamilyProperties2`, with priorities chained to family 0.
    unsafe extern "system" fn families(
        _: vk::PhysicalDevice,
        _: *mut u32,
        out: *mut vk::QueueFamilyProperties2,
    ) {
        // SAFETY: the caller's promise.
        let chained =
            unsafe { &mut *(*out).p_next.cast::<vk::QueueFamilyGlobalPriorityPropertiesKHR>() };
        *chained = chained.priorities(&PRIORITIES);
    }

    let replacements = &[(c"vkGetPhysicalDeviceQueueFamilyProperties2", families as *const ())];
    // SAFETY: the replacement has that function's signature.
    let emulator = unsafe { emulate_over(layout("nvidia"), replacements) };
    let mut priorities = [vk::QueueFamilyGlobalPriorityPropertiesKHR::default(); 3];
    let mut out =
        priorities.each_mut().map(|it| vk::QueueFamilyProperties2::default().push_next(it));
    // SAFETY: the physical device is the instance's, and `nvidia` has three families.
    ask(&emulator, |instance| unsafe {
        let physical = instance.enumerate_physical_devices().unwrap()[0];
        instance.get_physical_device_queue_family_properties2(physical, &mut out);
    });
    assert_eq!(priorities.each_ref().map(|it| it.priorities_as_slice()), [PRIORITIES; 3]);
}

mod lost_in_a_submit {
    use super::*;

    thread_local!(static IS_LOST: Cell<bool> = const { Cell::new(false) });

    /// # Safety
    /// As for `vkQueueSubmit`.
    unsafe extern "system" fn submit(
        queue: vk::Queue,
        count: u32,
        infos: *const vk::SubmitInfo,
        fence: vk::Fence,
    ) -> vk::Result {
        if IS_LOST.get() {
            return vk::Result::ERROR_DEVICE_LOST;
        }
        // SAFETY: the arguments are the caller's, and the function has the type of its name.
        unsafe {
            let real = LOADER.get_instance_proc_addr(INSTANCE.get(), c"vkQueueSubmit".as_ptr());
            let real: Option<vk::PFN_vkQueueSubmit> = transmute(real);
            real.unwrap()(queue, count, infos, fence)
        }
    }

    /// # Safety
    /// As for `vkGetDeviceProcAddr`.
    unsafe extern "system" fn get_device_proc_addr(
        device: vk::Device,
        name: *const c_char,
    ) -> vk::PFN_vkVoidFunction {
        // SAFETY: the arguments are the caller's.
        unsafe {
            replacement(CStr::from_ptr(name)).or_else(|| real().get_device_proc_addr(device, name))
        }
    }

    /// A device with two queues, on a driver whose submits fail once `IS_LOST` is set.
    fn open() -> Rig {
        IS_LOST.set(false);
        let replacements = &[
            (c"vkGetDeviceProcAddr", get_device_proc_addr as *const ()),
            (c"vkQueueSubmit", submit as *const ()),
        ];
        // SAFETY: the replacements have those functions' signatures.
        let emulator = unsafe { emulate_over(layout("mali"), replacements) };
        let validated = ValidatedInstance::new(&emulator.entry(), &[]).unwrap();
        Rig::with_queues(&emulator, validated, &[], &[(0, 2)]).unwrap()
    }

    const SECOND_NS: u64 = 1_000_000_000;

    fn submit_empty(
        rig: &Rig,
        wait: Option<(vk::Semaphore, u64)>,
        signal: (vk::Semaphore, u64),
    ) -> ash::prelude::VkResult<()> {
        let commands = rig.record(rig.commands()?, |_| ())?;
        rig.submit(commands, wait, Some(signal), vk::Fence::null())
    }

    #[test]
    fn held_work_that_the_driver_refuses_loses_the_device() {
        let rig = open();
        let timeline = rig.timeline().unwrap();
        rig.emulator.hold();
        submit_empty(&rig, None, (timeline, 1)).unwrap();
        submit_empty(&rig, Some((timeline, 1)), (timeline, 2)).unwrap();
        IS_LOST.set(true);
        rig.emulator.release(1);
        assert_eq!(rig.wait(timeline, 1, SECOND_NS), Err(vk::Result::ERROR_DEVICE_LOST));
        assert_eq!(rig.emulator.held(), 0);
        rig.claim_violation("the driver refused held work with ERROR_DEVICE_LOST");
    }

    #[test]
    fn a_loss_in_one_submit_drops_the_work_that_waits_on_another_queue() {
        let rig = open();
        let [first, second] = [(); 2].map(|()| rig.timeline().unwrap());
        submit_empty(&rig, Some((first, 1)), (second, 1)).unwrap();
        // SAFETY: the device was made with this queue.
        *rig.queue.lock().unwrap() = unsafe { rig.device.get_device_queue(0, 1) };
        IS_LOST.set(true);
        assert_eq!(submit_empty(&rig, None, (first, 1)), Err(vk::Result::ERROR_DEVICE_LOST));
        assert_eq!(rig.wait(second, 1, SECOND_NS), Err(vk::Result::ERROR_DEVICE_LOST));
    }
}

mod beside_a_card {
    use ash::vk::Handle;

    use super::*;

    thread_local! {
        /// The card's physical device, which like any dispatchable object starts with the loader's
        /// dispatch pointer.
        static CARD: Cell<usize> = const { Cell::new(0) };
    }

    fn card() -> vk::PhysicalDevice {
        CARD.with(|card| vk::PhysicalDevice::from_raw(card.as_ptr() as u64))
    }

    /// The card, and then the installed driver's device.
    fn both() -> [vk::PhysicalDevice; 2] {
        // SAFETY: the instance is alive, and its physical device starts with a pointer.
        unsafe {
            let installed = real().enumerate_physical_devices().unwrap()[0];
            CARD.set(*(installed.as_raw() as *const usize));
            [card(), installed]
        }
    }

    /// # Safety
    /// As for `vkEnumeratePhysicalDevices`, and `out` is null or has room for both.
    unsafe extern "system" fn devices(
        _: vk::Instance,
        count: &mut u32,
        out: Option<&mut [vk::PhysicalDevice; 2]>,
    ) -> vk::Result {
        *count = 2;
        out.into_iter().for_each(|out| *out = both());
        vk::Result::SUCCESS
    }

    /// # Safety
    /// As for `vkEnumeratePhysicalDeviceGroups`, and `out` is null or has room for both.
    unsafe extern "system" fn groups(
        _: vk::Instance,
        count: &mut u32,
        out: Option<&mut [vk::PhysicalDeviceGroupProperties; 2]>,
    ) -> vk::Result {
        *count = 2;
        for (group, device) in out.into_iter().flatten().zip(both()) {
            (group.physical_device_count, group.physical_devices[0]) = (1, device);
        }
        vk::Result::SUCCESS
    }

    /// # Safety
    /// As for `vkGetPhysicalDeviceProperties`.
    unsafe extern "system" fn properties(
        physical: vk::PhysicalDevice,
        out: *mut vk::PhysicalDeviceProperties,
    ) {
        let (name, kind) = match physical == card() {
            true => (c"a card", vk::PhysicalDeviceType::DISCRETE_GPU),
            false => (c"software", vk::PhysicalDeviceType::CPU),
        };
        let properties = vk::PhysicalDeviceProperties::default().device_type(kind);
        // SAFETY: the argument is the caller's.
        unsafe { out.write(properties.device_name(name).unwrap()) };
    }

    /// The names of the emulator's devices. Its device groups must hold the same ones.
    fn listed() -> Vec<String> {
        let replacements = &[
            (c"vkEnumeratePhysicalDevices", devices as *const ()),
            (c"vkEnumeratePhysicalDeviceGroups", groups as *const ()),
            (c"vkGetPhysicalDeviceProperties", properties as *const ()),
        ];
        // SAFETY: the replacements have those functions' signatures.
        let emulator = unsafe { emulate_over(layout("mali"), replacements) };
        // SAFETY: the physical devices are the instance's.
        ask(&emulator, |instance| unsafe {
            let devices = instance.enumerate_physical_devices().unwrap();
            let count = instance.enumerate_physical_device_groups_len().unwrap();
            let mut groups = vec![vk::PhysicalDeviceGroupProperties::default(); count];
            instance.enumerate_physical_device_groups(&mut groups).unwrap();
            let grouped = groups.iter().flat_map(|it| it.physical_devices_as_slice());
            assert_eq!(Vec::from_iter(grouped.copied()), devices);
            let all = devices.into_iter().map(|it| instance.get_physical_device_properties(it));
            all.map(|it| it.device_name_as_c_str().unwrap().to_string_lossy().into()).collect()
        })
    }

    #[test]
    fn only_the_software_driver_is_listed() {
        let test = "odd_drivers::beside_a_card::only_the_software_driver_is_listed";
        if in_own_process(test, &[("VKSTAGE_DEVICE", "")]) {
            assert_eq!(listed(), ["Mali-G710 (emulated on software)"]);
        }
    }

    #[test]
    fn a_user_who_names_a_device_can_choose_from_all() {
        let test = "odd_drivers::beside_a_card::a_user_who_names_a_device_can_choose_from_all";
        if in_own_process(test, &[("VKSTAGE_DEVICE", "card")]) {
            let names = ["Mali-G710 (emulated on a card)", "Mali-G710 (emulated on software)"];
            assert_eq!(listed(), names);
        }
    }
}
