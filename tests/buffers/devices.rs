//! Finding a driver and picking a device. The environment is only ever set for a child process.

use vkstage::*;

use crate::common::child::{is_child, run_in_child};
use crate::common::*;

/// A child prints its report between two of these.
const FENCE: &str = "<report>";
const NO_DRIVER: [(&str, &str); 2] =
    [("VK_ICD_FILENAMES", "no-such-driver.json"), ("VK_DRIVER_FILES", "no-such-driver.json")];

/// The name of the device that opens, or the error.
fn outcome(descriptor: &DeviceDescriptor<'_>) -> String {
    match Device::new(descriptor) {
        Ok(device) => device.info().name.clone(),
        Err(error) => format!("{}: {error}", error.kind()),
    }
}

/// Runs the calling test again with this environment, where `report_if_child` answers for it.
fn outcome_with(environment: &[(&str, &str)]) -> String {
    let printed = run_in_child(std::thread::current().name().unwrap(), environment);
    printed.split(FENCE).nth(1).unwrap_or_else(|| panic!("no report in {printed}")).into()
}

fn report_if_child(descriptor: DeviceDescriptor<'_>) {
    if is_child() {
        println!("{FENCE}{}{FENCE}", outcome(&descriptor));
        std::process::exit(0);
    }
}

#[test]
fn with_no_driver_the_error_says_what_to_install() {
    report_if_child(DeviceDescriptor::default());
    let error = outcome_with(&NO_DRIVER);
    assert!(error.starts_with("unsupported: Device::new: no Vulkan driver"), "{error}");
    assert!(error.contains("install libvulkan1 mesa-vulkan-drivers"), "{error}");
}

#[test]
fn the_environment_picks_a_device_by_index_or_by_part_of_its_name() {
    report_if_child(DeviceDescriptor::default());
    let pick = |wanted: &str| outcome_with(&[("VKSTAGE_DEVICE", wanted)]);
    let first = Device::new(&DeviceDescriptor::default().device("0")).unwrap_or_else(|error| {
        leave_out_of_system_pass("a first device with Vulkan 1.2");
        panic!("{error}")
    });
    let first = first.info().name.clone();
    assert_eq!(pick("0"), first);
    assert_eq!(pick(&first[1..].to_uppercase()), first);
    for absent in ["15", "abacus"] {
        let error = pick(absent);
        let start = format!("unsupported: Device::new: no Vulkan 1.2 device matches {absent:?}");
        assert!(error.starts_with(&start) && error.contains(&format!("0: {first}")), "{error}");
    }
}

#[test]
fn the_descriptor_overrides_the_environment() {
    let first = || DeviceDescriptor::default().device("0");
    report_if_child(first());
    assert_eq!(outcome_with(&[("VKSTAGE_DEVICE", "abacus")]), outcome(&first()));
}

#[test]
fn a_staging_cap_below_the_minimum_is_refused() {
    let options = Options::default().staging_cap(SMALLEST_CAP - 1);
    assert_eq!(
        outcome(&DeviceDescriptor::default().options(options)),
        "validation: Device::new: staging_cap 65535 is below the minimum of 65536 bytes"
    );
}

#[test]
fn the_largest_buffer_is_256_mib_until_that_is_raised() {
    for (options, limit) in [
        (Options::default(), 256 * MIB),
        (Options::default().max_buffer_size(300 * MIB), 300 * MIB),
    ] {
        let rig = Rig::with(layout("intel"), options);
        rig.emulator().set_poison(false);
        assert_eq!(rig.buffer(limit, COPY).size(), limit);
        let too_large = rig.device.create_buffer(&BufferDescriptor::new(limit + 1, COPY));
        assert_eq!(kind(too_large), ErrorKind::Validation);
    }
    let options = Options::default().max_buffer_size(u64::MAX);
    let refused = Device::new(&DeviceDescriptor::default().options(options));
    assert_eq!(kind(refused), ErrorKind::Unsupported);
}
