//! The marching cubes table, which both the CPU and the shader trust.

#[path = "../../examples/viewer/scene/cubes.rs"]
mod cubes;

use std::collections::HashMap;

use glam::UVec3;

fn corner(index: u32) -> UVec3 {
    UVec3::from([0, 1, 2].map(|axis| index >> axis & 1))
}

/// The surface of a set of grid points, at twice the scale so that edges have whole midpoints.
fn surface(solid: &[UVec3]) -> Vec<[UVec3; 3]> {
    let cells = (0..64).map(|index| UVec3::new(index % 4, index / 4 % 4, index / 16));
    let mesh_cell = |cell: UVec3| {
        let case = (0..8).map(|c| u8::from(solid.contains(&(cell + corner(c)))) << c).sum();
        let midpoint = move |[inside, outside]: cubes::Edge| {
            assert_eq!((inside ^ outside).count_ones(), 1, "case {case}: not an edge");
            assert_eq!([case >> inside & 1, case >> outside & 1], [1, 0], "case {case}");
            2 * cell + corner(inside) + corner(outside)
        };
        cubes::triangles(case).into_iter().map(move |triangle| triangle.map(midpoint))
    };
    cells.flat_map(mesh_cell).collect()
}

#[test]
fn every_case_is_part_of_a_closed_surface_that_faces_outwards() {
    for case in 1..=u8::MAX {
        let solid: Vec<_> = (0..8).filter(|c| case >> c & 1 == 1).map(|c| corner(c) + 1).collect();
        let triangles = surface(&solid);

        let mut crossings = HashMap::new();
        for &[a, b, c] in &triangles {
            for side in [(a, b), (b, c), (c, a)] {
                *crossings.entry(side).or_insert(0) += 1;
            }
        }
        for (&(from, to), count) in &crossings {
            assert_eq!(crossings.get(&(to, from)), Some(count), "case {case} leaves a crack");
        }
        let corners = triangles.iter().map(|triangle| triangle.map(|point| point.as_vec3()));
        let volume: f32 = corners.map(|[a, b, c]| a.dot(b.cross(c))).sum();
        assert!(volume > 0.0, "case {case} is inside out");
    }
}
