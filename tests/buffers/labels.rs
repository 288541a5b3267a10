//! Labels reach Vulkan debug tools.

use vkstage::*;

use crate::common::*;

fn rig_with_debug_labels(on: bool) -> Rig {
    Rig::with(layout("nvidia"), Options::default().debug_labels(on))
}

fn names_with(rig: &Rig, text: &str) -> Vec<String> {
    rig.emulator().debug_names().into_iter().filter(|name| name.contains(text)).collect()
}

#[test]
fn a_vulkan_buffer_with_one_owner_is_named_after_it_also_when_it_is_reused() {
    let rig = rig_with_debug_labels(false);
    let dedicated = |label| {
        let descriptor = BufferDescriptor::new(64, COPY).dedicated(true).label(label);
        rig.device.create_buffer(&descriptor).unwrap().raw().unwrap().buffer
    };
    assert_eq!(dedicated("mesh one"), dedicated("mesh two"));
    let large = rig.labelled("mesh três", 8 * MIB, COPY);
    assert_eq!(large.label(), Some("mesh três"));
    assert_eq!(names_with(&rig, "mesh"), ["mesh one", "mesh três", "mesh two"]);
}

#[test]
fn commands_say_where_in_a_shared_vulkan_buffer_each_label_lives() {
    let rig = rig_with_debug_labels(true);
    let buffers = ["written", "source", "destination"].map(|label| rig.labelled(label, 64, COPY));
    rig.write(&buffers[0], 0, &[1; 4]);
    rig.copy(&buffers[1], &buffers[2]);
    for buffer in &buffers {
        let (label, raw) = (buffer.label().unwrap(), buffer.raw().unwrap());
        let bytes = raw.offset..raw.offset + 64;
        let expected = format!("{label:?} is bytes {bytes:?} of VkBuffer {:?}", raw.buffer);
        assert_eq!(names_with(&rig, label), [expected]);
    }
}

#[test]
fn with_debug_labels_off_a_shared_vulkan_buffer_has_only_the_librarys_name() {
    let rig = rig_with_debug_labels(false);
    rig.write(&rig.labelled("mesh", 64, COPY), 0, &[1; 4]);
    rig.submit();
    assert_eq!(names_with(&rig, "mesh"), [""; 0]);
    assert_eq!(names_with(&rig, "vkstage buffers").len(), 1);
}

#[test]
fn a_label_with_a_nul_in_it_still_gets_through() {
    let rig = rig_with_debug_labels(true);
    for (label, size) in [("small\0one", 64), ("large\0one", 8 * MIB)] {
        let buffer = rig.labelled(label, size, COPY);
        rig.write(&buffer, 0, &[1; 4]);
        rig.submit();
        assert_eq!(buffer.label(), Some(label));
        assert_ne!(names_with(&rig, &label[..5]), [""; 0]);
    }
}
