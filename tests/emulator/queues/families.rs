//! Finding families, and asking for their queues.

use std::collections::HashSet;

use vkstage::emulator::GpuLayout;

use super::*;

/// The first device's families, and its uniform and storage alignments.
fn reported(entry: &ash::Entry) -> (String, [u64; 2]) {
    let application = vk::ApplicationInfo::default().api_version(vk::API_VERSION_1_1);
    let info = vk::InstanceCreateInfo::default().application_info(&application);
    // SAFETY: plain queries, and the instance is destroyed after its last use.
    unsafe {
        let instance = entry.create_instance(&info, None).unwrap();
        let physical = instance.enumerate_physical_devices().unwrap()[0];
        let families = instance.get_physical_device_queue_family_properties(physical);
        let mut first = [vk::QueueFamilyProperties2::default()];
        instance.get_physical_device_queue_family_properties2(physical, &mut first);
        let limits = instance.get_physical_device_properties(physical).limits;
        instance.destroy_instance(None);
        assert_eq!(describe(&[first[0].queue_family_properties]), describe(&families[..1]));
        let alignments = [
            limits.min_uniform_buffer_offset_alignment,
            limits.min_storage_buffer_offset_alignment,
        ];
        (describe(&families), alignments)
    }
}

fn describe(families: &[vk::QueueFamilyProperties]) -> String {
    format!("{:?}", families.iter().map(|it| it.timestamp_valid_bits(0)).collect::<Vec<_>>())
}

#[test]
fn a_layout_shows_its_queues_and_alignments_or_else_the_drivers() {
    // SAFETY: the system's Vulkan loader is safe to load.
    let real = reported(&unsafe { ash::Entry::load() }.unwrap());
    for name in ["nvidia", "amd-rebar", "amd-apu", "intel", "apple", "mali"] {
        let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/emulator/first_layouts");
        let first = GpuLayout::from_file(format!("{folder}/{name}.json")).unwrap();
        assert_eq!(reported(&emulate(first).entry()), real, "{name}");
    }
    let amd = layout("amd-rebar")
        .min_uniform_buffer_offset_alignment(1024)
        .min_storage_buffer_offset_alignment(1);
    let expected = (describe(&amd.queue_families), [1024, real.1[1]]);
    assert_eq!(reported(&emulate(amd).entry()), expected);
}

#[test]
fn each_queue_has_a_handle_of_its_own_and_no_other_can_be_had() {
    let rig = with_queues(layout("nvidia"), &[(TRANSFER, 2), (MAIN, 1)]);
    let debug = ash::ext::debug_utils::Device::new(rig.instance(), &rig.device);
    // SAFETY: the emulator checks the queues, and only this thread uses them.
    unsafe {
        let queues = [(TRANSFER, 0), (TRANSFER, 1), (MAIN, 0)].map(|(family, index)| {
            let info =
                vk::DeviceQueueInfo2::default().queue_family_index(family).queue_index(index);
            let queue = rig.device.get_device_queue2(&info);
            assert_eq!(rig.device.get_device_queue(family, index), queue);
            let name = vk::DebugUtilsObjectNameInfoEXT::default().object_handle(queue);
            debug.set_debug_utils_object_name(&name.object_name(c"lane")).unwrap();
            let tag = vk::DebugUtilsObjectTagInfoEXT::default().object_handle(queue);
            debug.set_debug_utils_object_tag(&tag.tag(b"tag")).unwrap();
            debug.queue_insert_debug_utils_label(
                queue,
                &vk::DebugUtilsLabelEXT::default().label_name(c"here"),
            );
            queue
        });
        assert_eq!(HashSet::from(queues).len(), 3);
        let slot = rig.device.create_private_data_slot(&Default::default(), None).unwrap();
        rig.own(slot, ash::Device::destroy_private_data_slot);
        rig.device.set_private_data(queues[2], slot, 7).unwrap();
        assert_eq!(rig.device.get_private_data(queues[2], slot), 7);
        assert_eq!(rig.device.get_device_queue(MAIN, 1), vk::Queue::null());
    }
    rig.claim_violation("without queue 1 of family 0");
    assert!(rig.commands_for(COMPUTE).is_err());
    rig.claim_violation("no queue of family 2");
    for families in [&[MAIN][..], &[MAIN, MAIN], &[MAIN, 3]] {
        shared_buffer(&rig, families);
        rig.claim_violation("CONCURRENT needs two or more different queue families below 3");
    }

    let validated = ValidatedInstance::new(&rig.emulator.entry(), &[]).unwrap();
    for (families, rule) in [
        (&[(TRANSFER, 3)][..], "family 1 has 2 queues, and 3 were asked for"),
        (&[(3, 1)], "family 3 has 0 queues"),
        (&[(MAIN, 1), (MAIN, 1)], "listed twice"),
    ] {
        assert!(validated.create_device(&[], families).is_err());
        rig.claim_violation(rule);
    }
}
