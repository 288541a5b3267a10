//! The marching cubes table, derived from the shape of a cube.
//!
//! Corner `c` is at `(c & 1, c >> 1 & 1, c >> 2)`. Bit `c` of a case says that it is inside the
//! solid.

/// The two corners of an edge that the surface crosses: first the inside one, then the outside one.
pub type Edge = [u32; 2];

/// The triangles of a case, with a vertex on each edge. They run anticlockwise, seen from outside.
pub fn triangles(case: u8) -> Vec<[Edge; 3]> {
    let mut segments: Vec<_> = faces().flat_map(|face| segments_on(face, case)).collect();
    let mut triangles = Vec::new();
    // A crossed edge ends a segment on one face and starts one on the next, so they chain into
    // loops.
    while let Some([start, mut end]) = segments.pop() {
        while let Some(next) = segments.iter().position(|&[from, _]| from == end) {
            let [from, to] = segments.swap_remove(next);
            if to != start {
                triangles.push([start, from, to]);
            }
            end = to;
        }
    }
    triangles
}

/// Each face's corners, anticlockwise as seen from outside the cube.
fn faces() -> impl Iterator<Item = [u32; 4]> {
    (0..3).flat_map(|axis| {
        let [w, u, v] = [0, 1, 2].map(|turn| 1 << ((axis + turn) % 3));
        [[0, v, u | v, u], [w, w | u, w | u | v, w | v]]
    })
}

/// The lines that cut off each run of inside corners on a face.
///
/// They depend on the face alone, so the cube next door draws the same ones and leaves no crack.
fn segments_on(face: [u32; 4], case: u8) -> impl Iterator<Item = [Edge; 2]> {
    let corner = move |index: usize| face[index % 4];
    let inside = move |index| case >> corner(index) & 1 == 1;
    (0..4).filter(move |&before| !inside(before) && inside(before + 1)).filter_map(move |before| {
        let after = (before + 2..=before + 4).find(|&index| !inside(index))?;
        Some([[corner(before + 1), corner(before)], [corner(after - 1), corner(after)]])
    })
}
