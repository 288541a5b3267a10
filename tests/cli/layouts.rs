//! `info --save`, and the kinds of file that `--gpu` takes.

use std::fs;

use serde_json::{Value, json};
use vkstage::emulator::GpuLayout;

use crate::{ROOT, file, vkstage};

const REPORT: &str = include_str!("report.json");

/// What `info --save` writes for a GPU, in a scratch file of this name.
fn saved(gpu: &str, name: &str) -> (String, Value) {
    let path = file(name, "an earlier layout");
    vkstage(&["info", "--gpu", gpu, "--save", &path]).exits(0);
    let layout = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    (path, layout)
}

#[test]
fn a_saved_device_opens_again_with_the_same_memory() {
    let (path, layout) = saved("real", "saved-real.json");
    let both = vkstage(&["info", "--json", "--gpu", "real", "--gpu", &path]).exits(0).json();
    let [real, emulated] = [0, 1].map(|index| &both["gpus"][index]);
    assert_eq!(layout["deviceName"], real["device"]["name"]);
    for field in ["type", "unified_memory", "heaps", "types"] {
        assert_eq!(real["device"][field], emulated["device"][field], "{field}");
    }
}

#[test]
fn a_layout_that_is_asked_of_the_driver_has_all_its_limits() {
    let layout = GpuLayout::from_json(REPORT).unwrap().optimal_image_types(&[0, 2]);
    let emulator = vkstage::emulator::Emulator::new(layout.clone()).unwrap();
    let descriptor = vkstage::DeviceDescriptor::default().entry(emulator.entry());
    let mut asked = GpuLayout::from_device(&vkstage::Device::new(&descriptor).unwrap());
    asked.source.clone_from(&layout.source);
    assert_eq!(asked.device_name(&layout.device_name).to_json(), layout.to_json());
}

#[test]
fn a_built_in_layout_is_written_as_it_is_shipped() {
    for name in GpuLayout::builtin_names() {
        let shipped = fs::read_to_string(format!("{ROOT}/gpus/{name}.json")).unwrap();
        assert_eq!(GpuLayout::builtin(name).unwrap().to_json(), shipped);
    }
}

#[test]
fn a_failed_save_says_why_and_keeps_the_old_file() {
    let path = file("kept.json", "precious");
    let below_a_file = format!("{path}/layout.json");
    for (arguments, cause) in [
        (&["--gpu", "intel", "--gpu", "mali", "--save", &path][..], "one GPU's layout"),
        (&["--gpu", "voodoo", "--save", &path], "no built-in GPU"),
        (&["--save", &below_a_file], "could not save"),
        (&["--save", env!("CARGO_TARGET_TMPDIR")], "could not save"),
    ] {
        let ran = vkstage(&[&["info"], arguments].concat()).exits(2);
        assert!(ran.stderr.contains(cause), "{ran:?}");
        assert_eq!(fs::read_to_string(&path).unwrap(), "precious");
    }
}

#[test]
fn a_database_report_gives_its_layout() {
    let expected = json!({
        "deviceName": "Toy \"9000\"",
        "deviceType": "DISCRETE_GPU",
        "nonCoherentAtomSize": 64,
        "maxMemoryAllocationCount": 4096,
        "maxMemoryAllocationSize": 4292870144u64,
        "minMemoryMapAlignment": 128,
        "bufferImageGranularity": 1024,
        "minUniformBufferOffsetAlignment": 256,
        "minStorageBufferOffsetAlignment": 256,
        "heaps": [
            {"size": 6u64 << 30, "flags": ["DEVICE_LOCAL"]},
            {"size": 8u64 << 30, "flags": []},
        ],
        "types": [
            {"heap": 0, "flags": ["DEVICE_LOCAL"]},
            {"heap": 1, "flags": ["HOST_VISIBLE", "HOST_COHERENT", "HOST_CACHED"]},
            {"heap": 1, "flags": ["HOST_VISIBLE", "HOST_COHERENT", 65536]},
        ],
        "queueFamilies": [
            {"flags": ["GRAPHICS", "COMPUTE", "TRANSFER"], "count": 2},
            {"flags": ["TRANSFER"], "count": 1, "minImageTransferGranularity": [16, 4, 8]},
        ],
        "source": "a vulkan.gpuinfo.org report, CC BY 4.0",
    });
    let (path, layout) = saved("tests/cli/report.json", "saved-report.json");
    assert_eq!(layout, expected);
    for text in [
        fs::read_to_string(path).unwrap(),
        REPORT.replace("\"4292870144\"", "4292870144"),
        REPORT.replace("\"4292870144\"", "\"0XFFE00000\""),
        REPORT.replace("Made up, ", "A bare\r\n\tline break, "),
    ] {
        let written = GpuLayout::from_json(&text).unwrap().to_json();
        assert_eq!(serde_json::from_str::<Value>(&written).unwrap(), expected, "{text}");
    }
}

#[test]
fn a_bad_report_gets_its_line_and_cause() {
    for (right, wrong, message) in [
        ("0x180000000", "6 GiB", "line 8: `size`: expected a whole 64-bit number"),
        ("0x180000000", "0x10000000000000000", "line 8: `size`: expected a whole 64-bit number"),
        ("\"8589934592\"", "\"0\"", "line 9: `heaps[1]`: the size must not be 0"),
        ("\"heapIndex\": 0", "\"heapIndex\": 2", "line 13: `types[0]`: there is no heap 2"),
        ("4096", "4294967296", "line 25: `maxMemoryAllocationCount`: expected a whole 32-bit"),
        ("\"0x40\"", "\"0x30\"", "line 27: `nonCoherentAtomSize`: 48 is not a power of two"),
        ("\"deviceType\": 2", "\"deviceType\": 9", "line 21: `deviceType`: expected a Vk"),
        ("\"width\": 16", "\"width\": 12", "line 35: `queues`: the granularity [12, 4, 8]"),
        ("memoryHeaps", "heaps", "line 5: `memory`: missing field `memoryHeaps`"),
        ("core11", "core", "choose a report of Vulkan 1.2 or later"),
    ] {
        let error = GpuLayout::from_json(&REPORT.replace(right, wrong)).unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn what_only_looks_like_a_layout_points_to_save() {
    let profile = json!({
        "$schema": "https://schema.khronos.org/vulkan/profiles-0.8-latest.json",
        "capabilities": {"device": {"properties": {"VkPhysicalDeviceProperties": {}}}},
        "profiles": {},
    });
    for (text, cause) in [
        (profile.to_string(), "`vulkaninfo --json` writes, which has no memory heaps"),
        (json!({"VkPhysicalDeviceProperties": {}}).to_string(), "an old `vulkaninfo --json`"),
        (vkstage(&["info", "--json"]).exits(0).stdout, "has no memory limits"),
    ] {
        let ran = vkstage(&["info", "--gpu", &file("lookalike.json", text)]).exits(2);
        assert!(ran.stderr.contains(cause) && ran.stderr.contains("info --save"), "{ran:?}");
    }
}
