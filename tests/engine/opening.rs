//! `Device::new`, with the extensions and features that an engine wants.

mod machine;

use std::ffi::CStr;

use ash::khr;
use ash::vk::{self, PhysicalDeviceType as Kind};
use vkstage::emulator::Habit;
use vkstage::*;

use crate::common::*;
use crate::kit::{Engine, EngineDevice};
use machine::{Gpu, Lack};

fn with_extensions<'a>(instance: &'a [&'a CStr], device: &'a [&'a CStr]) -> DeviceDescriptor<'a> {
    // SAFETY: the swapchain is asked for along with the surface, and the rest depend on nothing.
    unsafe { DeviceDescriptor::default().extensions(instance, device) }
}

fn with_features<'a>(features: &'a vk::PhysicalDeviceFeatures2<'a>) -> DeviceDescriptor<'a> {
    // SAFETY: each chain below is of core structures or the portability subset's, none twice.
    unsafe { DeviceDescriptor::default().features(features) }
}

#[test]
fn extra_extensions_are_enabled() {
    let has_swapchains = |rig: Rig| {
        let RawDevice { instance, device, .. } = rig.device.raw();
        // SAFETY: the device is of this instance.
        unsafe { instance.get_device_proc_addr(device.handle(), c"vkCreateSwapchainKHR".as_ptr()) }
            .is_some()
    };
    assert!(!has_swapchains(Rig::real()));
    let twice = [khr::swapchain::NAME; 2];
    assert!(has_swapchains(Rig::open(None, with_extensions(&[khr::surface::NAME], &twice))));
}

#[test]
fn a_missing_extension_is_named() {
    let missing = [c"VK_EXT_no_such_thing"];
    for descriptor in [with_extensions(&missing, &[]), with_extensions(&[], &missing)] {
        let error = Device::new(&descriptor).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unsupported);
        assert!(error.to_string().contains("VK_EXT_no_such_thing"), "{error}");
    }
}

/// How many validation messages come of using a core feature, and of using a chained one.
fn complaints_about_features(rig: &Rig) -> [usize; 2] {
    let engine = Engine::new(&rig.device);
    let sampler = vk::SamplerCreateInfo::default().anisotropy_enable(true).max_anisotropy(1.0);
    let pool =
        vk::QueryPoolCreateInfo::default().query_type(vk::QueryType::OCCLUSION).query_count(1);
    // SAFETY: both are valid with the features on, and harmless to a software driver without them.
    unsafe {
        engine.own(engine.vk.create_sampler(&sampler, None).unwrap());
        let core = rig.teardown_check.log.take().len();
        engine.vk.reset_query_pool(
            engine.own(engine.vk.create_query_pool(&pool, None).unwrap()),
            0,
            1,
        );
        [core, rig.teardown_check.log.take().len()]
    }
}

#[test]
fn extra_features_are_enabled_along_with_the_librarys() {
    leave_out_of_system_pass("a software driver, which invalid calls cannot harm");
    assert_eq!(complaints_about_features(&Rig::real()), [1, 1]);

    let options = Options::default().buffer_device_address(true);
    let core = vk::PhysicalDeviceFeatures::default().sampler_anisotropy(true);
    let mut alone = vk::PhysicalDeviceHostQueryResetFeatures::default().host_query_reset(true);
    let mut together = Device::requirements(&options).features.host_query_reset(true);
    let base = || vk::PhysicalDeviceFeatures2::default().features(core);
    for features in [base().push_next(&mut alone), base().push_next(&mut together)] {
        let rig = Rig::open(None, with_features(&features).options(options));
        assert_eq!(complaints_about_features(&rig), [0, 0]);
        assert_ne!(rig.buffer(4, Usage::STORAGE).device_address().unwrap(), 0);
    }
}

#[test]
fn a_chain_that_turns_a_requirement_off_is_refused() {
    let mut all_off = vk::PhysicalDeviceVulkan12Features::default();
    let features = vk::PhysicalDeviceFeatures2::default().push_next(&mut all_off);
    let error = Device::new(&with_features(&features)).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Validation);
    assert!(error.to_string().contains("timelineSemaphore"), "{error}");
}

#[test]
fn a_feature_that_the_device_lacks_is_unsupported() {
    // Software drivers have no sparse multisampled images.
    leave_out_of_system_pass("a software driver, which is known to lack a feature");
    let core = vk::PhysicalDeviceFeatures::default().sparse_residency16_samples(true);
    let features = vk::PhysicalDeviceFeatures2::default().features(core);
    assert_eq!(kind(Device::new(&with_features(&features))), ErrorKind::Unsupported);
}

fn picked(rig: &Rig, gpus: &[Gpu], descriptor: DeviceDescriptor<'_>) -> Result<String> {
    machine::open(rig, gpus, descriptor).map(|device| device.info().name.clone())
}

#[test]
fn the_power_preference_orders_the_devices() {
    let rig = Rig::on("nvidia");
    let gpus = [
        Gpu("old", Kind::DISCRETE_GPU, &[Lack::Vulkan12]),
        Gpu("software", Kind::CPU, &[]),
        Gpu("virtual", Kind::VIRTUAL_GPU, &[]),
        Gpu("discrete", Kind::DISCRETE_GPU, &[]),
        Gpu("second discrete", Kind::DISCRETE_GPU, &[]),
        Gpu("integrated", Kind::INTEGRATED_GPU, &[]),
    ];
    for (preference, count, expected) in [
        (PowerPreference::default(), 6, "discrete"),
        (PowerPreference::HighPerformance, 3, "virtual"),
        (PowerPreference::LowPower, 6, "integrated"),
        (PowerPreference::LowPower, 5, "discrete"),
        (PowerPreference::LoaderOrder, 6, "software"),
    ] {
        let descriptor = DeviceDescriptor::default().power_preference(preference);
        assert_eq!(picked(&rig, &gpus[..count], descriptor).unwrap(), expected, "{preference:?}");
    }
}

#[test]
fn a_device_that_lacks_something_is_passed_over_and_the_error_says_what() {
    let (rig, options) = (Rig::on("nvidia"), Options::default());
    let core = vk::PhysicalDeviceFeatures::default().sampler_anisotropy(true);
    let mut alone = vk::PhysicalDeviceHostQueryResetFeatures::default().host_query_reset(true);
    let mut together = Device::requirements(&options).features.host_query_reset(true);
    let base = vk::PhysicalDeviceFeatures2::default;
    let chains =
        [base().features(core), base().push_next(&mut alone), base().push_next(&mut together)];
    let plain = DeviceDescriptor::default;
    let cases: [(&[Lack], _, _); 7] = [
        (&[Lack::Vulkan12], plain(), "Vulkan 1.2 (it has 1.1)"),
        (
            &[Lack::Swapchains],
            with_extensions(&[khr::surface::NAME], &[khr::swapchain::NAME]),
            "VK_KHR_swapchain",
        ),
        (&[Lack::HostQueryReset], with_features(&chains[1]), "hostQueryReset"),
        (&[Lack::HostQueryReset], with_features(&chains[2]), "hostQueryReset"),
        (&[Lack::Anisotropy], with_features(&chains[0]), "samplerAnisotropy"),
        (
            &[Lack::DeviceAddress, Lack::Anisotropy],
            with_features(&chains[0]).options(options.buffer_device_address(true)),
            "bufferDeviceAddress, samplerAnisotropy",
        ),
        (&[Lack::ExtensionFeature], plain(), "an extension's feature"),
    ];
    for (lacks, descriptor, words) in cases {
        let first = Gpu("big", Kind::DISCRETE_GPU, lacks);
        let pair = |lacks| [first, Gpu("small", Kind::INTEGRATED_GPU, lacks)];
        assert_eq!(picked(&rig, &pair(&[]), descriptor.clone()).unwrap(), "small", "{words}");

        let named = picked(&rig, &pair(&[]), descriptor.clone().device("big")).unwrap_err();
        let neither = picked(&rig, &pair(lacks), descriptor).unwrap_err();
        for (error, name) in [(&named, "big"), (&neither, "big"), (&neither, "small")] {
            assert_eq!(error.kind(), ErrorKind::Unsupported);
            assert!(error.to_string().contains(&format!("; {name} lacks {words}")), "{error}");
        }
    }
}

/// The rig's own device is older than the habit.
fn portability_driver() -> Rig {
    let rig = Rig::on("apple");
    rig.emulator().set_habit(Habit::PortabilitySubset, true);
    rig
}

fn volume_to_draw_to(device: &Device) -> Result<Texture> {
    let usage = TextureUsage::RENDER_ATTACHMENT;
    let descriptor = TextureDescriptor::new([4; 3], vk::Format::R8G8B8A8_UNORM, usage);
    device.create_texture(&descriptor.dimension(TextureDimension::D3))
}

#[test]
fn a_portability_driver_gets_the_features_that_it_has() {
    let rig = portability_driver();
    let opened = Device::new(&DeviceDescriptor::default().entry(rig.emulator().entry())).unwrap();
    volume_to_draw_to(&opened).unwrap();

    let options = Options::default();
    let mut own_choice = vk::PhysicalDevicePortabilitySubsetFeaturesKHR::default().events(true);
    let info = vk::DeviceCreateInfo::default();
    for info in [info, info.push_next(&mut own_choice)] {
        // SAFETY: the structure's extension is among the requirements, and the engine has them on.
        unsafe {
            let engine_device =
                EngineDevice::with(&rig, Device::requirements(&options), info).unwrap();
            volume_to_draw_to(&Device::from_raw(engine_device.raw.clone(), &options).unwrap())
                .unwrap();
        }
    }
}

#[test]
fn a_portability_feature_that_is_off_is_not_used() {
    let rig = portability_driver();
    let mut own_choice = vk::PhysicalDevicePortabilitySubsetFeaturesKHR::default().events(true);
    let features = vk::PhysicalDeviceFeatures2::default().push_next(&mut own_choice);
    let cases: [(&[Lack], _); 2] =
        [(&[], with_features(&features)), (&[Lack::SliceViews], DeviceDescriptor::default())];
    for (lacks, descriptor) in cases {
        let gpus = [Gpu("M1", Kind::INTEGRATED_GPU, lacks)];
        let error =
            volume_to_draw_to(&machine::open(&rig, &gpus, descriptor).unwrap()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unsupported);
        assert!(error.to_string().contains("imageView2DOn3DImage"), "{error}");
    }
}
