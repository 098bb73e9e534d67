export { Sketch, type SketchOptions } from './sketch/sketch';
