//! `Device::new`, with the extensions and features that an engine wants.

use std::ffi::CStr;

use ash::{khr, vk};
use vkstage::*;

use crate::common::*;
use crate::kit::Engine;

fn with_extensions<'a>(instance: &'a [&'a CStr], device: &'a [&'a CStr]) -> DeviceDescriptor<'a> {
    // SAFETY: the swapchain is asked for along with the surface, and the rest depend on nothing.
    unsafe { DeviceDescriptor::default().extensions(instance, device) }
}

fn with_features<'a>(features: &'a vk::PhysicalDeviceFeatures2<'a>) -> DeviceDescriptor<'a> {
    // SAFETY: each chain below is of core structures, none of them twice.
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
        let core = rig.audit.log.take().len();
        engine.vk.reset_query_pool(
            engine.own(engine.vk.create_query_pool(&pool, None).unwrap()),
            0,
            1,
        );
        [core, rig.audit.log.take().len()]
    }
}

#[test]
fn extra_features_are_enabled_along_with_the_librarys() {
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
    let core = vk::PhysicalDeviceFeatures::default().sparse_residency16_samples(true);
    let features = vk::PhysicalDeviceFeatures2::default().features(core);
    assert_eq!(kind(Device::new(&with_features(&features))), ErrorKind::Unsupported);
}
