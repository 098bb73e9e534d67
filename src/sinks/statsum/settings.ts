import * as parse from '../../settings/parsers';
import { httpFields, type SinkKind, sinkFields } from '../../settings/sink-fields';
import { PROJECT_NAME } from './project';
import type { StatsumSinkOptions } from './sink';

const projectName = parse.matching(PROJECT_NAME, 'a name of letters, digits, _ and -');

export const kind: SinkKind<StatsumSinkOptions> = {
  fields: {
    ...sinkFields,
    ...httpFields,
    project: { parse: projectName, variable: 'PROJECT', fallback: 'default' },
    secret: { parse: parse.secret, variable: 'SECRET', isSecret: true, group: 'credential' },
    token: { parse: parse.credential, variable: 'TOKEN', isSecret: true, group: 'credential' },
    configurer: { parse: parse.callback, group: 'credential' },
    sampleRatio: { parse: parse.ratio, variable: 'SAMPLE_RATIO' },
  },
  create: (options) => require('./sink').createStatsumSink(options),
};
