//! Layout files as people save and mistype them.

use std::path::{Path, PathBuf};

use ash::vk::{self, MemoryPropertyFlags as Flags};
use vkstage::emulator::{Emulator, GpuLayout};

use crate::rig::layout;

const TOY: &str = r#"{
  "deviceName": "Toy™",
  "deviceType": "DISCRETE_GPU",
  "nonCoherentAtomSize": 64,
  "maxMemoryAllocationCount": 4096,
  "maxMemoryAllocationSize": 18446744073709551615,
  "minMemoryMapAlignment": 128,
  "bufferImageGranularity": 256,
  "heaps": [
    {"size": 1000, "flags": ["DEVICE_LOCAL"]},
    {"size": 2000, "flags": []}
  ],
  "types": [
    {"heap": 0, "flags": ["DEVICE_LOCAL"]},
    {"heap": 1, "flags": ["HOST_VISIBLE", "HOST_CACHED"]}
  ],
  "minUniformBufferOffsetAlignment": 32,
  "minStorageBufferOffsetAlignment": 8,
  "optimalImageTypes": [0],
  "queueFamilies": [
    {"flags": ["GRAPHICS", "COMPUTE"], "count": 3},
    {"flags": ["TRANSFER"], "count": 1, "minImageTransferGranularity": [16, 4, 8]}
  ]
}
"#;

fn save(name: &str, bytes: &[u8]) -> PathBuf {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("layout-{name}.json"));
    std::fs::write(&path, bytes).unwrap();
    path
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

#[test]
fn every_field_is_read() {
    let toy = GpuLayout::from_json(TOY).unwrap();
    assert_eq!((&*toy.device_name, &*toy.source), ("Toy™", ""));
    assert_eq!(toy.device_type, vk::PhysicalDeviceType::DISCRETE_GPU);
    assert_eq!((toy.max_memory_allocation_count, toy.max_memory_allocation_size), (4096, u64::MAX));
    let alignments =
        [toy.non_coherent_atom_size, toy.min_memory_map_alignment, toy.buffer_image_granularity];
    assert_eq!(alignments, [64, 128, 256]);
    let heaps: Vec<_> = toy.heaps.iter().map(|it| (it.size, it.flags.as_raw())).collect();
    assert_eq!(heaps, [(1000, 1), (2000, 0)]);
    let types: Vec<_> = toy.types.iter().map(|it| (it.heap_index, it.property_flags)).collect();
    assert_eq!(types, [(0, Flags::DEVICE_LOCAL), (1, Flags::HOST_VISIBLE | Flags::HOST_CACHED)]);
    let offsets =
        [toy.min_uniform_buffer_offset_alignment, toy.min_storage_buffer_offset_alignment];
    assert_eq!((offsets, &toy.optimal_image_types[..]), ([Some(32), Some(8)], &[0][..]));
    let families: Vec<_> = (toy.queue_families.iter())
        .map(|it| (it.queue_flags.as_raw(), it.queue_count, it.min_image_transfer_granularity))
        .collect();
    let extent = |width, height, depth| vk::Extent3D { width, height, depth };
    assert_eq!(families, [(3, 3, extent(1, 1, 1)), (4, 1, extent(16, 4, 8))]);
}

#[test]
fn each_builtin_is_its_file_and_has_its_credit() {
    for name in GpuLayout::builtin_names() {
        let by_name = GpuLayout::load(name.to_uppercase()).unwrap();
        let by_path = GpuLayout::load(format!("{}/gpus/{name}.json", env!("CARGO_MANIFEST_DIR")));
        assert_eq!(format!("{by_name:?}"), format!("{:?}", by_path.unwrap()));
        assert!(by_name.source.ends_with("CC BY 4.0"));
    }
    let error = GpuLayout::load("voodoo").unwrap_err().to_string();
    assert!(error.contains("no such file") && error.contains("\"voodoo\"; there are nvidia, amd-"));
}

#[test]
fn any_encoding_line_end_and_letter_case_reads_the_same() {
    let expected = format!("{:?}", GpuLayout::from_json(TOY).unwrap());
    let marked = format!("\u{feff}{TOY}");
    let windows = format!("\r\n{}", TOY.replace('\n', "\r\n\r\n"));
    for (name, bytes) in [
        ("bom", marked.clone().into_bytes()),
        ("utf16le-bom", utf16(&marked, u16::to_le_bytes)),
        ("utf16be-bom", utf16(&marked, u16::to_be_bytes)),
        ("utf16le", utf16(&windows, u16::to_le_bytes)),
        ("utf16be", utf16(&windows, u16::to_be_bytes)),
        ("crlf", windows.clone().into_bytes()),
        ("cr", TOY.replace('\n', "\r").into_bytes()),
        ("one-line", TOY.replace('\n', "").into_bytes()),
        ("upper", TOY.to_uppercase().replace("TOY", "Toy").into_bytes()),
        ("lower", TOY.to_lowercase().replace("toy", "Toy").into_bytes()),
    ] {
        let read = GpuLayout::from_file(save(name, &bytes)).unwrap();
        assert_eq!(format!("{read:?}"), expected, "{name}");
    }
    assert_eq!(format!("{:?}", GpuLayout::from_json(&marked).unwrap()), expected);
}

#[test]
fn a_mistake_gets_its_file_line_and_cause() {
    for (right, wrong, line, cause) in [
        ("deviceType", "deviceKind", 3, "unknown field `deviceKind`; expected one of deviceName"),
        ("deviceType", "DEVICENAME", 3, "duplicate field `DEVICENAME`"),
        ("  \"nonCoherentAtomSize\": 64,\n", "", 1, "missing field `nonCoherentAtomSize`"),
        ("DISCRETE_GPU", "BIG", 3, "`deviceType`: expected one of DISCRETE_GPU"),
        ("Toy™", "", 2, "`deviceName`: must be 1 to 128 bytes"),
        (": 64", ": 48", 4, "`nonCoherentAtomSize`: 48 is not a power of two"),
        (
            ": 64",
            ": \"64\"",
            4,
            "expected a whole number from 0 to 18446744073709551615, found \"64\"",
        ),
        (": 64", ": -64", 4, "found -64"),
        (": 64", ": 6.4", 4, "found 6.4"),
        ("4096", "4294967296", 5, "from 0 to 4294967295"),
        ("4096", "0", 5, "must not be 0"),
        ("615", "616", 6, "found 18446744073709551616"),
        ("2000", "0", 11, "`heaps[1]`: the size must not be 0"),
        ("2000,", "2000, \"speed\": 1,", 11, "unknown field `speed`"),
        ("\"flags\": []", "\"flags\": null", 11, "`flags`: expected a list, found null"),
        ("{\"size\": 2000, \"flags\": []}", "2000", 11, "`heaps`: expected an object, found 2000"),
        ("\"heap\": 1", "\"heap\": 2", 15, "`types[1]`: there is no heap 2; the last is 1"),
        ("\"heap\": 1, ", "", 15, "missing field `heap`"),
        ("\"HOST_CACHED", "\n\"HOST_CASHED", 16, "found \"HOST_CASHED\""),
        ("HOST_VISIBLE", "DEVICE_LOCAL", 15, "need HOST_VISIBLE"),
        ("HOST_CACHED", "PROTECTED", 15, "cannot be HOST_VISIBLE"),
        (": 32", ": 24", 17, "`minUniformBufferOffsetAlignment`: 24 is not a power of two"),
        (": 8,", ": 0,", 18, "`minStorageBufferOffsetAlignment`: 0 is not a power of two"),
        ("[0]", "[0,\n2]", 20, "`optimalImageTypes`: there is no type 2; the last is 1"),
        ("[0]", "[]", 19, "`optimalImageTypes`: must not be empty"),
        ("\"count\": 3", "\"count\": 0", 21, "`queueFamilies[0]`: the count must not be 0"),
        ("\"TRANSFER\"", "", 22, "`queueFamilies[1]`: the flags must be one or more of"),
        ("\"TRANSFER\"", "\"VIDEO\"", 22, "expected one of GRAPHICS, COMPUTE, TRANSFER"),
        ("\"TRANSFER\"", "\"COMPUTE\"", 22, "need a granularity of [1, 1, 1]"),
        ("16, 4, 8", "16, 0, 8", 22, "neither three powers of two nor [0, 0, 0]"),
        ("16, 4, 8", "16, 4", 22, "expected a width, a height and a depth"),
        ("128,", "128", 8, "invalid JSON at column 3: expected `,` or `}`"),
        ("Toy™\"", "Toy™", 2, "invalid JSON"),
        ("  ]\n}", "  ]", 1, "the file ends before"),
        ("  ]\n}", "  ]\n}\n\n{}", 26, "expected nothing after the layout"),
        (TOY, "\n", 1, "expected a layout, found nothing"),
        (TOY, "[]", 1, "expected an object"),
    ] {
        let text = TOY.replacen(right, wrong, 1).replace('\n', "\r\n");
        let path = save("mistyped", &utf16(&text, u16::to_le_bytes));
        let error = GpuLayout::load(&path).unwrap_err().to_string();
        let place = format!("{}:{line}: ", path.display());
        assert!(error.starts_with(&place) && error.contains(cause), "{wrong}: {error}");
    }
}

#[test]
fn what_is_not_text_is_refused() {
    let lone_surrogate = [utf16("{\n\n", u16::to_le_bytes), vec![0, 0xd8, b'x', 0]].concat();
    for (bytes, cause) in [
        (&b"{\n\"caf\xe9\""[..], ":2: this is not valid UTF-8"),
        (&lone_surrogate, ":3: this is not valid UTF-16"),
        (b"{\0\n\0}", ":2: this is not valid UTF-16"),
        (b"\xff\xfe\0\0{\0\0\0", ":1: this is UTF-32"),
    ] {
        let error = GpuLayout::from_file(save("not-text", bytes)).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    let folder = env!("CARGO_TARGET_TMPDIR");
    assert!(GpuLayout::load(folder).unwrap_err().to_string().starts_with(folder));
    assert!(GpuLayout::from_json(&"[".repeat(100_000)).is_err());
}

#[test]
fn setters_change_a_layout_and_their_nonsense_is_refused() {
    let nvidia = || layout("nvidia");
    let changed = nvidia().heap_size(2, 5).without_types(Flags::HOST_CACHED);
    assert_eq!(
        (changed.heaps[2].size, changed.types.len(), changed.types[4].heap_index),
        (5, 5, 2)
    );
    for (nonsense, cause) in [
        (nvidia().heap_size(3, 5), "there is no heap 3; the last is 2"),
        (nvidia().heap_size(0, 0), "`heaps[0]`: the size must not be 0"),
        (nvidia().heaps(&[]), "`heaps`: there are 0, and Vulkan allows 1 to 16"),
        (nvidia().heaps(&nvidia().heaps[..2]), "`types[5]`: there is no heap 2"),
        (
            nvidia().types(&[vk::MemoryType::default(); 33]),
            "there are 33, and Vulkan allows 1 to 32",
        ),
        (nvidia().non_coherent_atom_size(0), "0 is not a power of two"),
        (nvidia().min_memory_map_alignment(1 << 63), "`minMemoryMapAlignment`"),
        (nvidia().buffer_image_granularity(3), "`bufferImageGranularity`"),
        (nvidia().max_memory_allocation_size(0), "`maxMemoryAllocationSize`: must not be 0"),
        (nvidia().device_name("a\0b"), "with no NUL"),
    ] {
        let error = Emulator::new(nonsense).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn the_types_for_images_follow_changes_to_the_types() {
    let nvidia = || layout("nvidia");
    let picked = nvidia().optimal_image_types(&[2, 5]).without_types(Flags::HOST_CACHED);
    assert_eq!(picked.optimal_image_types, [2, 4]);
    let mut types = nvidia().types;
    types.reverse();
    types[0].property_flags |= Flags::HOST_CACHED;
    types[3].property_flags |= Flags::RDMA_CAPABLE_NV;
    assert_eq!(nvidia().types(&types).optimal_image_types, [3, 4, 5]);
    assert_eq!(nvidia().types(&types[..3]).optimal_image_types, [0; 0]);

    let mut shortened = nvidia();
    shortened.types.truncate(2);
    assert_eq!(GpuLayout::from_json(&shortened.to_json()).unwrap().optimal_image_types, [0, 1]);
}
