//! The seven methods draw the same pictures, by different paths.

use crate::program::Run;
use crate::screen::Screen;

/// None of the resolutions is a whole number of workgroups.
const TRIANGLE: &str = "--scene triangle --resolution 11";
const WAVE: &str = "--scene wave --resolution 50";
const METABALLS: &str = "--scene metaballs --resolution 30";
const SCENES: [&str; 3] = [TRIANGLE, WAVE, METABALLS];
/// Enough to use each buffer, semaphore and swapchain image more than once.
const FRAMES: u32 = 6;

fn draw(screen: Option<&Screen>, arguments: &str, frames: u32) -> Run {
    Run::new(screen, &format!("{arguments} --frames {frames} --size 200x150 --no-overlay"))
}

/// Returns the bytes that each method staged.
fn all_methods_agree(screen: Option<&Screen>, scene: &str, gpu: &str) -> [u64; 7] {
    let expected = draw(None, scene, FRAMES).picture;
    let lit = expected.lit_share();
    assert!((0.04..0.6).contains(&lit), "{scene}: {lit} of the picture is lit");
    [1, 2, 3, 4, 5, 6, 7].map(|method| {
        let arguments = format!("{scene} --method {method} {gpu}");
        let run = draw(screen, &arguments, FRAMES);
        assert!(run.fact("method").starts_with(&method.to_string()), "{}", run.report);
        run.picture.assert_matches(&expected, &arguments);
        // All but the shader upload the very same bytes.
        assert!(method == 6 || run.picture == expected, "{arguments}: not exactly the same");
        run.figure("staged") as u64
    })
}

#[test]
fn all_methods_draw_the_same_triangle_in_a_window() {
    all_methods_agree(Some(&Screen::new()), TRIANGLE, "");
}

#[test]
fn all_methods_draw_the_same_wave_in_a_window() {
    all_methods_agree(Some(&Screen::new()), WAVE, "");
}

#[test]
fn all_methods_draw_the_same_metaballs_in_a_window() {
    all_methods_agree(Some(&Screen::new()), METABALLS, "");
}

#[test]
fn all_methods_draw_the_same_with_no_window() {
    all_methods_agree(None, METABALLS, "");
}

#[test]
fn a_discrete_gpu_stages_every_vertex_but_the_shaders_and_the_frame_rings() {
    let [triangle, wave, metaballs] =
        SCENES.map(|scene| all_methods_agree(None, scene, "--gpu nvidia"));
    let every_vertex = |size, for_the_shader| [size, size, size, size, size, for_the_shader, 0];
    assert_eq!(triangle, every_vertex(66 * 3 * 36, 0));
    assert_eq!(wave, every_vertex(50 * 50 * 12, 0));
    // The shader needs only the 14 balls.
    assert_eq!(metaballs, every_vertex(metaballs[0], 14 * 32));
    assert!(metaballs[0] > 100_000, "{metaballs:?}");
}

#[test]
fn a_unified_gpu_stages_only_when_the_program_does() {
    let size = 50 * 50 * 12;
    assert_eq!(all_methods_agree(None, WAVE, "--gpu apple"), [0, 0, size, size, size, 0, 0]);
}

#[test]
fn the_frame_ring_goes_by_name_too() {
    let run = draw(None, &format!("{WAVE} --gpu mali --method frame-ring"), FRAMES);
    assert_eq!(run.fact("method"), "7 frame ring");
    assert!(run.picture == draw(None, WAVE, FRAMES).picture);
}

#[test]
fn an_emulated_gpu_can_present() {
    let run = draw(Some(&Screen::new()), &format!("{METABALLS} --gpu mali --method 5"), FRAMES);
    assert!(run.fact("device").contains("Mali"), "{}", run.report);
    run.picture.assert_matches(&draw(None, METABALLS, FRAMES).picture, "mali");
}

#[test]
fn the_comparison_tells_scenes_and_even_neighbouring_frames_apart() {
    let pictures = SCENES.iter().flat_map(|scene| {
        [FRAMES - 1, FRAMES].map(|frames| ((scene, frames), draw(None, scene, frames).picture))
    });
    let pictures: Vec<_> = pictures.collect();
    for (index, (one, picture)) in pictures.iter().enumerate() {
        for (other, other_picture) in &pictures[..index] {
            assert!(!picture.matches(other_picture), "{one:?} passes for {other:?}");
        }
    }
}
